/**
 * Identifies the current run: a synchronous stretch of code, up to the next `await`. `live/run.ts`
 * changes the id when a run ends.
 */
export const run = { id: 0 };
