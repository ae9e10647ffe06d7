import { HOLE, type Primitive } from '../../codec/format.js';
import { Node } from '../../state/node.js';
import type { Table } from '../../state/table.js';
import { expose } from '../expose.js';
import { indexNamed } from '../properties.js';
import { cellOf, GETTER, isSame, isStoredAs } from './baseline.js';
import type { OriginalLink } from './link.js';
import { Merge } from './merge.js';

/** Whether the object has changed under this key. Takes constant time. */
export function isKeyChanged({ baseline, indexes }: OriginalLink, key: Primitive): boolean {
  const index = indexes.get(key);
  if (index === undefined) return baseline.hasNow(key);
  const before = baseline.values[index];
  return before === GETTER ? !baseline.hasNow(key) : !isSame(baseline.valueNow(key), before);
}

/** How many keys a Map or Set has gained. Takes constant time. */
export function growthOf({ baseline, indexes }: OriginalLink): number {
  const isKeyed = baseline.kind === 'map' || baseline.kind === 'set';
  return isKeyed ? (baseline.object as Set<unknown>).size - indexes.size : 0;
}

/** For an object, a Map or a Set. Each key is merged by itself. */
export class TableMerge extends Merge<Table> {
  all(): void {
    const { baseline, link } = this;
    const keys = baseline.keysNow();
    for (const key of [...link.indexes.keys()]) if (!baseline.hasNow(key)) this.key(key);
    // Once a key is new or out of order, every key after it was added later, and must move to the end too.
    let last = -1;
    for (const key of keys) {
      const index = link.indexes.get(key);
      if (this.#hasOrder(key)) {
        if (index !== undefined && index < last) this.#moveToEnd(key);
        last = index === undefined || index < last ? Infinity : index;
      }
      this.key(key);
    }
    this.#tidy(keys);
  }

  /** Merges the keys that a Map or Set has gained, without going over the others each time. */
  growth(): void {
    const { link, baseline } = this;
    if (!link.newKeys) {
      link.newKeys = (baseline.object as Set<unknown>).keys();
      for (let i = 0; i < link.indexes.size; i++) link.newKeys.next();
    }
    for (let left = growthOf(link); left > 0; left--) {
      const step = link.newKeys.next();
      if (step.done) return this.all();
      this.key(step.value as Primitive);
    }
  }

  key(key: Primitive): void {
    if (!isKeyChanged(this.link, key)) return;
    const { baseline, node, link } = this;
    this.tryStep(() => {
      const index = link.indexes.get(key);
      const now = baseline.valueNow(key);
      const isUntouched = isStoredAs(
        index === undefined ? HOLE : baseline.values[index],
        cellOf(node, key),
      );
      if (isUntouched) this.#store(key, now);
      const recorded = baseline.isGetter(key) ? GETTER : this.record(now);
      // If the original and the copy have changed to the same value, that is no conflict. Numbers
      // are the exception: if both went from 1 to 2, accepting 2 would lose an increment.
      const mayAgree = typeof now !== 'number' && typeof now !== 'bigint';
      if (isUntouched || (mayAgree && isStoredAs(recorded, cellOf(node, key))))
        link.linkPart(recorded, cellOf(node, key));
      else this.conflict(key);
      this.#note(key, index, recorded);
    });
  }

  #store(key: Primitive, value: unknown): void {
    const mutation = this.mutationOf(this.node);
    if (value === HOLE) mutation.delete(key);
    else if (this.node.kind === 'set') mutation.add(key);
    else mutation.set(key, value);
  }

  /** Puts a value in the baseline. A deleted key leaves `HOLE` there until the next `#tidy`. */
  #note(key: Primitive, known: number | undefined, recorded: unknown): void {
    const { link } = this;
    const { keys, values } = this.baseline;
    const index = known ?? keys.push(key) - 1;
    const put = (value: unknown) => {
      values[index] = value;
      if (value === HOLE) link.indexes.delete(key);
      else link.indexes.set(key, index);
    };
    const before = known === undefined ? HOLE : values[index];
    put(recorded);
    this.onRollback(() => {
      put(before);
      link.newKeys = undefined;
    });
  }

  /** Whether a key's position follows insertion order. In an object, keys such as `'3'` always come first. */
  #hasOrder(key: Primitive): boolean {
    const { kind } = this.baseline;
    return kind === 'map' || kind === 'set' || indexNamed(key as string) < 0;
  }

  /**
   * Deletes a key and adds it again. What is stored is the copy's live value, not the original, so
   * that changes made to the copy are kept and code that holds the live value can go on using it.
   */
  #moveToEnd(key: Primitive): void {
    const { node, host } = this;
    const cell = cellOf(node, key);
    if (cell === HOLE) return;
    this.tryStep(() => {
      const value = cell instanceof Node ? expose(host, node, node.slotOf(key)) : cell;
      const old = cellOf(node, key);
      this.#store(key, HOLE);
      this.#store(key, value);
      // A link normally moves with its live value. Binary data has none, so move the link here.
      if (old instanceof Node) host.lateEdits.moved(old, cellOf(node, key) as Node);
    });
  }

  /** Gives the baseline the object's order of keys. */
  #tidy(order: Primitive[]): void {
    const { baseline, link } = this;
    const { keys, values } = baseline;
    const { indexes } = link;
    baseline.keys = order.filter((key) => indexes.has(key));
    baseline.values = baseline.keys.map((key) => values[indexes.get(key) ?? -1]);
    link.forgetIndexes();
    this.onRollback(() => {
      Object.assign(baseline, { keys, values });
      link.forgetIndexes();
    });
  }
}
