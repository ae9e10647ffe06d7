/** Marks an `optionalDate()` field in a class's sample: it has the type `Date` but no default. */
export const SOME_DATE = new Date(0);

let isSampling = false;

/**
 * Initialises a class's field that holds a `Date` or nothing. The field starts as `undefined`, and is
 * written as plain ISO text. `due?: Date` cannot do that, since its type is gone at run time.
 *
 * @example
 * class Task {
 *   due = optionalDate();
 * }
 */
export function optionalDate(): Date | undefined {
  return isSampling ? SOME_DATE : undefined;
}

/** Runs `make`. During it, {@link optionalDate} returns {@link SOME_DATE}, which reveals the type. */
export function sampling<T>(make: () => T): T {
  const outer = isSampling;
  isSampling = true;
  try {
    return make();
  } finally {
    isSampling = outer;
  }
}
