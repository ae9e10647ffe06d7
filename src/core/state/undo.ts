/** Stands for many steps: `undo(target, n)` for each n from `first` to `last`. */
class Series {
  readonly undo: (target: never, n: number) => unknown;
  readonly target: unknown;
  readonly first: number;
  last: number;

  constructor(undo: Series['undo'], target: unknown, n: number) {
    this.undo = undo;
    this.target = target;
    this.first = this.last = n;
  }
}

/**
 * The steps that undo a commit's changes. A step is a function and three arguments, stored flat in
 * one array. So the commonest steps need no closure, which matters because a big transaction keeps
 * all its steps until it ends.
 */
export class UndoLog {
  /** The number of steps so far. Pass it to `rollBack` later to return to this point. */
  position = 0;
  #steps: unknown[] = [];

  note(undo: () => unknown): void;
  note<A, B, C>(undo: (a: A, b: B, c: C) => unknown, a: A, b: B, c: C): void;
  note(undo: unknown, a?: unknown, b?: unknown, c?: unknown): void {
    this.#steps.push(undo, a, b, c);
    this.position++;
  }

  /** Like `note`. Steps with consecutive values of `n`, such as those for new rows, share one record. */
  noteNumbered<T>(undo: (target: T, n: number) => unknown, target: T, n: number): void {
    const series = this.#lastSeries();
    const continues = series?.undo === undo && series.target === target && series.last === n - 1;
    if (continues) series.last = n;
    else this.#steps.push(new Series(undo, target, n), undefined, undefined, undefined);
    this.position++;
  }

  /** Runs the steps after `position`, the latest first. */
  rollBack(position = 0): void {
    while (this.position > position) {
      this.position--;
      const series = this.#lastSeries();
      // The casts are safe: `note` and `noteNumbered` checked each function against its arguments.
      if (series) {
        if (series.last === series.first) this.#steps.length -= 4;
        series.undo(series.target as never, series.last--);
      } else {
        const [undo, ...args] = this.#steps.splice(-4);
        (undo as (...args: unknown[]) => unknown)(...args);
      }
    }
  }

  clear(): void {
    if (this.position > 0) this.#steps = [];
    this.position = 0;
  }

  #lastSeries(): Series | undefined {
    const steps = this.#steps;
    const last = steps.length > 0 ? steps[steps.length - 4] : undefined;
    return last instanceof Series ? last : undefined;
  }
}
