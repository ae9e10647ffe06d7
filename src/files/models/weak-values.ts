const FIRST_SWEEP = 4096;

/** A map that does not keep its values alive. */
export class WeakValues<T extends object> {
  readonly #references = new Map<string, WeakRef<T>>();
  #sweepAt = FIRST_SWEEP;

  get(key: string): T | undefined {
    return this.#references.get(key)?.deref();
  }

  /** Returns the value. */
  set(key: string, value: T): T {
    const references = this.#references.set(key, new WeakRef(value));
    if (references.size < this.#sweepAt) return value;
    for (const [each, reference] of references) if (!reference.deref()) references.delete(each);
    this.#sweepAt = FIRST_SWEEP + 2 * references.size;
    return value;
  }

  delete(key: string): void {
    this.#references.delete(key);
  }
}
