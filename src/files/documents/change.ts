import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { partOf, type Provenance } from './provenance.js';
import { align, fieldOf, isSame, pairByValues } from './values.js';

/**
 * The change to one value of a document, and recursively to the values inside it. The editor and
 * the check of its result share one instance, so they agree on which list element went where.
 */
export class ValueChange {
  /** Undefined for a value that is added. */
  readonly before: unknown;
  readonly after: unknown;
  /** Whether the value is unchanged. */
  readonly isUnchanged: boolean;
  /** `'fields'` if the value is an object both before and after, and `'items'` if it is a list both times. */
  readonly kind: 'fields' | 'items' | undefined;
  readonly #provenance: Provenance | undefined;
  readonly #inner = new Map<string | number, ValueChange>();
  #oldIndexes: number[] | undefined;

  constructor(before: unknown, after: unknown, provenance?: Provenance) {
    this.before = before;
    this.after = after;
    this.isUnchanged = isSame(before, after);
    if (isPlainObject(before) && isPlainObject(after)) this.kind = 'fields';
    else if (Array.isArray(before) && Array.isArray(after)) this.kind = 'items';
    this.#provenance = provenance;
  }

  /** The names of the object's fields after the change. */
  get names(): string[] {
    return Object.keys(this.after as PlainObject);
  }

  has(name: string): boolean {
    return Object.hasOwn(this.after as PlainObject, name);
  }

  field(name: string): ValueChange {
    const before = this.kind ? fieldOf(this.before as PlainObject, name) : undefined;
    return this.#cached(name, before, (this.after as PlainObject)[name]);
  }

  /** For each element of the list after the change, the index that it had, or -1 if it is new. */
  get oldIndexes(): number[] {
    if (this.#oldIndexes) return this.#oldIndexes;
    const [before, after] = [this.kind ? this.before : [], this.after] as unknown[][];
    // Equal elements can differ in their text and comments, and only the provenance tells them
    // apart. But the file's list may be in another order than the list that the user edited, so
    // each index from the provenance is used only if the values there are compatible.
    const paired = this.#provenance?.parts ? [] : pairByValues(before, after);
    const known = after.map((item, i) => {
      const old = partOf(this.#provenance, i)?.index ?? paired[i] ?? -1;
      return (isPrimitive(item) ? isSame(before[old], item) : !isPrimitive(before[old])) ? old : -1;
    });
    return (this.#oldIndexes = align(before, after, { known, byIndex: true }));
  }

  item(index: number): ValueChange {
    const old = this.oldIndexes[index];
    const before = old < 0 ? undefined : (this.before as unknown[])[old];
    return this.#cached(index, before, (this.after as unknown[])[index]);
  }

  /**
   * Only the parts of the value that are new or changed. An unchanged list element becomes `false`,
   * so that the others keep their indexes.
   */
  newValues(): unknown {
    if (this.kind === 'items') {
      return this.oldIndexes.map((_, i) => !this.item(i).isUnchanged && this.item(i).newValues());
    }
    if (this.kind !== 'fields') return this.after;
    const changed = this.names.filter((name) => !this.field(name).isUnchanged || !this.#had(name));
    return Object.fromEntries(changed.map((name) => [name, this.field(name).newValues()]));
  }

  #had(name: string): boolean {
    return Object.hasOwn(this.before as PlainObject, name);
  }

  #cached(key: string | number, before: unknown, after: unknown): ValueChange {
    const change =
      this.#inner.get(key) ?? new ValueChange(before, after, partOf(this.#provenance, key));
    this.#inner.set(key, change);
    return change;
  }
}
