/** The frames of the present stack, without the cost of making a text of them. */
export function callers(limit) {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Object.assign(Error, { prepareStackTrace: (_error, sites) => sites, stackTraceLimit: limit });
  try {
    return new Error().stack;
  } finally {
    Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  }
}

/** What a store does if it is bigger than its cache, by the class or function that does it. */
export const ACTIVITIES = new Map([
  ['Segment', 'readingValue'],
  ['#resume', 'readingIndex'],
  ['Indexer', 'writingIndex'],
  ['Relocator', 'relocating'],
]);

/** The innermost of those that is under way, if any. */
export function activityNow() {
  for (const site of callers(40)) {
    const activity = ACTIVITIES.get(site.getTypeName()) ?? ACTIVITIES.get(site.getFunctionName());
    if (activity) return activity;
  }
}
