let limitBytes: number | undefined;

/** V8's heap limit. The first call loads `node:v8`, which takes a few milliseconds. */
export function heapLimitBytes(): number {
  return (limitBytes ??= process.getBuiltinModule('node:v8').getHeapStatistics().heap_size_limit);
}
