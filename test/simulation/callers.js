/** The call sites of the current stack, without the cost of formatting a stack trace. */
export function callers(limit) {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Object.assign(Error, { prepareStackTrace: (_error, sites) => sites, stackTraceLimit: limit });
  try {
    return new Error().stack;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}

/** The "activities": work that only a store bigger than its cache does, by the class or function doing it. */
export const ACTIVITIES = new Map([
  ['Segment', 'readingValue'],
  ['#resume', 'readingIndex'],
  ['Indexer', 'writingIndex'],
  ['Relocator', 'relocating'],
]);

/** The innermost activity on the current stack, if any. */
export function activityNow() {
  for (const site of callers(40)) {
    const activity = ACTIVITIES.get(site.getTypeName()) ?? ACTIVITIES.get(site.getFunctionName());
    if (activity) return activity;
  }
}
