/** Numbers the synchronous runs of code in this thread. `live/run.ts` changes the number when one has ended. */
export const run = { id: 0 };
