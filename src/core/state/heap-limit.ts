let limitBytes: number | undefined;

/** The first call loads a module of Node's, which takes a few milliseconds. */
export function heapLimitBytes(): number {
  return (limitBytes ??= process.getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit);
}
