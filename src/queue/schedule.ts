/** Enough digits for any time and any id, so that the padded strings sort as the numbers do. */
const DIGITS = 16;

const padded = (number: number) => String(number).padStart(DIGITS, '0');
const itemFor = (dueAt: number, id: number) => `${padded(dueAt)} ${padded(id)}`;

/**
 * The jobs that are delayed, or were put back after a claim, in a list that is kept sorted by start
 * time and then by id.
 */
export class Schedule {
  readonly #items: string[];

  constructor(items: string[]) {
    this.#items = items;
  }

  get size(): number {
    return this.#items.length;
  }

  first(): { dueAt: number; id: number } | undefined {
    if (this.size === 0) return undefined;
    const item = this.#items[0];
    return { dueAt: Number(item.slice(0, DIGITS)), id: Number(item.slice(DIGITS)) };
  }

  countDue(now: number): number {
    return this.#countBefore(itemFor(now + 1, 0));
  }

  add(dueAt: number, id: number): void {
    const item = itemFor(dueAt, id);
    this.#items.splice(this.#countBefore(item), 0, item);
  }

  delete(dueAt: number, id: number): void {
    const item = itemFor(dueAt, id);
    const index = this.#countBefore(item);
    if (this.#items[index] === item) this.#items.splice(index, 1);
  }

  /** A binary search. Most items belong at the end or near the start, so it looks there first. */
  #countBefore(item: string): number {
    const items = this.#items;
    const { length } = items;
    if (length === 0 || items[length - 1] < item) return length;
    let [low, high] = [0, 0];
    while (items[high] < item) [low, high] = [high + 1, Math.min(16 * high + 1, length - 1)];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (items[middle] < item) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
