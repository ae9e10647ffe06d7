import { withEncoder } from '../../core/codec/encoder.js';
import type { Packed, Primitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { writeBirth } from '../../core/state/lazy-entry.js';
import type { Edit } from '../../core/state/operation.js';
import type { State } from '../../core/state/state.js';
import { UndoLog } from '../../core/state/undo.js';
import { align, isSame } from './values.js';

/**
 * Updates a mirror's state from one value to another by the smallest edits. Replacing the whole
 * value would detach the nested live values that the user holds.
 */
export class Reconciler {
  readonly undo = new UndoLog();
  readonly #state: State;
  readonly #types: TypeRegistry;
  readonly #isRemote: boolean;

  constructor(state: State, types: TypeRegistry, isRemote: boolean) {
    this.#state = state;
    this.#types = types;
    this.#isRemote = isRemote;
  }

  fields(path: Primitive[], before: PlainObject, after: PlainObject): void {
    this.#entries(path, new Map(Object.entries(before)), new Map(Object.entries(after)));
  }

  #entries(path: Primitive[], before: Map<Primitive, unknown>, after: Map<Primitive, unknown>) {
    for (const key of before.keys()) if (!after.has(key)) this.#edit(path, { type: 'delete', key });
    for (const [key, value] of after) {
      if (before.has(key)) this.#child(path, key, before.get(key), value);
      else this.#set(path, key, value);
    }
  }

  #child(path: Primitive[], key: Primitive, before: unknown, after: unknown): void {
    if (isSame(before, after, this.#types)) return;
    const inner = [...path, key];
    if (Array.isArray(before) && Array.isArray(after)) this.#list(inner, before, after);
    else if (this.#hasFields(before, after))
      this.fields(inner, before as PlainObject, after as PlainObject);
    else if (before instanceof Map && after instanceof Map) {
      // A live Map has only primitive keys.
      this.#entries(inner, before as Map<Primitive, unknown>, after as Map<Primitive, unknown>);
    } else this.#set(path, key, after);
  }

  #hasFields(before: unknown, after: unknown): boolean {
    if (isPlainObject(before) && isPlainObject(after)) return true;
    const [one, other] = [before, after].map((value) =>
      this.#types.ofPrototype(Reflect.getPrototypeOf(Object(value) as object)),
    );
    return one !== undefined && one === other && !one.encode;
  }

  /** Appends the new elements, sorts the list into its new order, and truncates the removed elements. */
  #list(path: Primitive[], before: unknown[], after: unknown[]): void {
    const from = align(before, after, { types: this.#types });
    from.forEach((old, i) => old >= 0 && this.#child(path, old, before[old], after[i]));
    const items: Packed[] = [];
    const order = from.map((old, i) =>
      old >= 0 ? old : before.length + items.push(this.#pack(path, after[i])) - 1,
    );
    const kept = new Set(from);
    for (const old of before.keys()) if (!kept.has(old)) order.push(old);
    if (items.length > 0)
      this.#edit(path, { type: 'splice', start: before.length, count: 0, items });
    if (order.some((old, i) => old !== i)) this.#edit(path, { type: 'sort', order });
    if (order.length > after.length) this.#edit(path, { type: 'resize', length: after.length });
  }

  #set(path: Primitive[], key: Primitive, value: unknown): void {
    this.#edit(path, { type: 'set', key, item: this.#pack(path, value) });
  }

  #pack(path: Primitive[], value: unknown): Packed {
    return withEncoder((encoder) => {
      encoder.start(this.#types, undefined, path.length);
      // Entries carry a creation stamp for snapshots. Documents have no snapshots, so it is zero.
      if (path.length === 0) writeBirth(encoder.out, 0, 0);
      encoder.value(value);
      return encoder.out.toPacked();
    });
  }

  #edit(path: Primitive[], edit: Edit): void {
    this.#state.apply({ type: 'edit', id: 0, path, edit }, this.#isRemote, this.undo);
  }
}
