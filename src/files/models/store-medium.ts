import type { PlainObject } from '../../core/codec/plain-object.js';
import { TypeRegistry, type WrappedType } from '../../core/codec/types.js';
import type { PersistentDict, Store } from '../../core/collections/store.js';
import { ATTACHMENT_TYPE, OUTER_ATTACHMENT_TYPE } from '../../core/state/attachment-reference.js';
import type { Collection } from '../../core/state/collection.js';
import { plain } from '../../core/state/plain.js';
import type { Table } from '../../core/state/table.js';
import { KeyValueMedium } from './key-value-medium.js';
import type { Content, Medium } from './medium.js';
import { WeakValues } from './weak-values.js';

/**
 * The medium for a store. Each folder is a dict named after it, such as `authors/ada/books/`, so
 * listing one author's books touches no others.
 */
export class StoreMedium extends KeyValueMedium implements Medium {
  readonly holdsText = false;
  /** The attachment types, changed to decode each attachment to one instance, so that data can be compared. */
  readonly attachmentTypes: WrappedType[];
  readonly #store: Store;
  readonly #types: TypeRegistry;
  readonly #dicts = new WeakMap<Collection, PersistentDict>();

  constructor(store: Store, base: string) {
    super(store.engine, base);
    this.#store = store;
    const { types } = store.engine;
    this.attachmentTypes = [ATTACHMENT_TYPE, OUTER_ATTACHMENT_TYPE].map((name) =>
      withOneInstanceEach(types.forWrapped(name)),
    );
    this.#types = new TypeRegistry(types);
    for (const type of this.attachmentTypes) this.#types.add(type);
  }

  cacheEpoch(): number {
    const { engine } = this.#store;
    engine.catchUp();
    return engine.draft || engine.background.unconfirmed ? NaN : engine.generation;
  }

  walk(folder: string, depth: number): string[][] {
    const namesIn = (dict: string) => {
      const keys = (this.#collection(dict)?.root as Table | undefined)?.presentKeys() ?? [];
      return keys.filter((key) => typeof key === 'string');
    };
    const prefix = this.prefixOf(folder);
    if (depth === 1) return namesIn(prefix || './').map((name) => [name]);
    const dicts = this.#store.names().filter((name) => name.endsWith('/'));
    return this.segmentsBelow(dicts, folder, depth).flatMap((segments) =>
      namesIn(prefix + segments.join('/')).map((name) => segments.with(-1, name)),
    );
  }

  read(path: string, known?: Content): Content | undefined {
    const [dict, name] = split(path);
    const root = this.#collection(dict)?.root;
    const slot = root?.slotOf(name) ?? -1;
    if (!root || slot < 0) return undefined;
    const stamp = root.entries.packedAt(root.rowAt(slot));
    if (stamp !== undefined && stamp === known?.stamp) return known;
    return { stamp, data: plain(root.peekAt(slot), this.#types) as PlainObject };
  }

  exclusively<T>(step: () => T): T {
    return this.#store.engine.write(step);
  }

  write(path: string, _old: unknown, content: Content): void {
    const [dict, name] = split(path);
    this.#dict(dict).set(name, content.data);
  }

  move(from: string, to: string, _old: Content, content: Content): void {
    this.write(to, undefined, content);
    this.remove(from);
  }

  remove(path: string): void {
    const [dict, name] = split(path);
    this.#dict(dict).delete(name);
    if (this.#dict(dict).size === 0) this.#store.drop(dict);
  }

  onRollBack(undo: () => void): void {
    this.#store.engine.draft?.undo.note(undo);
  }

  watch(changed: (paths?: string[]) => void): () => void {
    return this.#store.subscribe(({ changes }) => {
      const own = changes.filter(({ collection }) => /\/$|^$/.test(collection));
      if (own.some(({ type, path }) => type !== 'create' && path.length === 0)) return changed();
      const edits = own.filter(({ path }) => path.length > 0);
      changed(
        edits.map(({ collection, path }) => collection.replace(/^\.\/$/, '') + String(path[0])),
      );
    });
  }

  #collection(name: string): Collection | undefined {
    const { engine } = this.#store;
    engine.catchUp();
    const collection = engine.state.named(name);
    // If the collection is not a dict, opening it as one throws the right error.
    if (collection && collection.kind !== 'dict') this.#store.dict(name);
    return collection;
  }

  #dict(name: string): PersistentDict {
    const collection = this.#collection(name);
    const dict = (collection && this.#dicts.get(collection)) ?? this.#store.dict(name);
    if (collection) this.#dicts.set(collection, dict);
    return dict;
  }
}

function withOneInstanceEach(type: WrappedType): WrappedType {
  const known = new WeakValues<object>();
  const decode = (state: unknown) => {
    const key = JSON.stringify(state);
    return known.get(key) ?? known.set(key, type.decode(state, undefined));
  };
  return { ...type, decode };
}

function split(path: string): [dict: string, name: string] {
  const end = path.lastIndexOf('/') + 1;
  return [path.slice(0, end) || './', path.slice(end)];
}
