/** Stands in a class's sample where a field has no default, and is a date if it is given. */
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

/** Runs `make` so that each {@link optionalDate} in it shows its type. */
export function sampling<T>(make: () => T): T {
  const outer = isSampling;
  isSampling = true;
  try {
    return make();
  } finally {
    isSampling = outer;
  }
}
