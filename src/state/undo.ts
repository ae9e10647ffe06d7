/**
 * How to take changes back. A step is a function and its arguments, side by side in one array, so
 * that the commonest steps need no closure: a big transaction keeps them all until it ends.
 */
export class UndoLog {
  #steps: unknown[] = [];

  /** A point that `rollBack` can return to. */
  get position(): number {
    return this.#steps.length;
  }

  note(undo: () => unknown): void;
  note<A, B, C>(undo: (a: A, b: B, c: C) => unknown, a: A, b: B, c: C): void;
  note(undo: unknown, a?: unknown, b?: unknown, c?: unknown): void {
    this.#steps.push(undo, a, b, c);
  }

  /** Runs the steps after `position`, the latest first. */
  rollBack(position = 0): void {
    while (this.#steps.length > position) {
      const [undo, ...args] = this.#steps.splice(-4);
      // `note` has matched each function with its arguments.
      (undo as (...args: unknown[]) => unknown)(...args);
    }
  }

  clear(): void {
    if (this.#steps.length > 0) this.#steps = [];
  }
}
