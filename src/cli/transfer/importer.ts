import { builtInTypes } from '../../core/codec/built-in-types.js';
import { type Encoder, Refusal, TOO_BIG, TOO_MANY, withEncoder } from '../../core/codec/encoder.js';
import {
  MAX_ELEMENTS,
  MAX_VALUE_BYTES,
  type Packed,
  type Primitive,
} from '../../core/codec/format.js';
import { formatPath } from '../../core/codec/path.js';
import { expect } from '../../core/codec/reader.js';
import type { Store } from '../../core/collections/store.js';
import type { Draft } from '../../core/live/draft.js';
import type { Collection } from '../../core/state/collection.js';
import type { CollectionKind } from '../../core/state/collection-kind.js';
import type { Edit } from '../../core/state/operation.js';
import { packedBytesOf } from '../../core/state/size-estimates.js';
import { PerdureError, quote } from '../../errors.js';
import { AttachmentReceiver } from './attachments.js';

/** Batches are small, since a commit keeps its undo record in memory until it ends. */
const BATCH_BYTES = 1 << 20;

/** Encodes one value. */
export type ValueWriter = (encoder: Encoder) => void;

/** An import as a generator that yields after each line or entry. A commit can end at any yield. */
export type ImportSteps = (importer: Importer) => Generator<void, void>;

export interface ImportResult {
  generation: number;
  collections: { name: string; kind: CollectionKind; size: number }[];
}

/** Runs all the steps as one commit, or with `inBatches` as many small ones. */
export function runImport(
  store: Store,
  steps: ImportSteps,
  { replace, inBatches }: { replace: boolean; inBatches: boolean },
): ImportResult {
  const importer = new Importer(store, replace);
  const running = steps(importer);
  try {
    for (let isDone = false; !isDone;) {
      isDone = store.engine.write((draft) => {
        importer.draft = draft;
        while (!running.next().done)
          if (inBatches && draft.payload.length > BATCH_BYTES) return false;
        return true;
      });
    }
  } finally {
    importer.attachments.abort();
  }
  const collections = [...importer.collections.values()].map(({ name, kind, root }) => ({
    name,
    kind,
    size: root.size,
  }));
  return { generation: store.engine.generation, collections };
}

/**
 * Writes collections into a store, one after another. It encodes the values itself, so it needs no
 * registered classes.
 */
export class Importer {
  readonly store: Store;
  readonly attachments: AttachmentReceiver;
  readonly collections = new Map<string, Collection>();
  /** The commit in progress. `runImport` sets it for each batch. */
  draft!: Draft;
  readonly #replace: boolean;
  #current: Collection | undefined;

  constructor(store: Store, replace: boolean) {
    this.store = store;
    this.attachments = new AttachmentReceiver(store);
    this.#replace = replace;
  }

  /** The kind of the collection that is being filled. */
  get kind(): CollectionKind {
    return this.#collection.kind;
  }

  /**
   * Starts the next collection. An existing one of the same kind is emptied and not dropped, so
   * that running programs can go on using it.
   */
  begin(name: string, kind: CollectionKind): void {
    const { state } = this.store.engine;
    expect(!this.collections.has(name), 'each collection only once');
    const old = state.named(name);
    if (old && !this.#replace && (old.root.size > 0 || old.kind !== kind)) {
      throw new PerdureError(
        'PERDURE_EXISTS',
        `${this.store.location} already has the ${old.kind} ${quote(name)}. Nothing was changed: add --replace to overwrite it, or import into another store.`,
      );
    }
    if (old && old.kind !== kind) this.draft.perform({ type: 'drop', id: old.id });
    const id = state.named(name)?.id ?? state.nextId;
    if (id === state.nextId) this.draft.perform({ type: 'create', id, name, kind });
    this.collections.set(name, (this.#current = state.withId(id)));
    if (this.#current.root.size === 0) return;
    this.#edit(kind === 'list' ? { type: 'resize', length: 0 } : { type: 'clear' });
  }

  /** Records in the store that a migration has run. */
  migrated(name: string): void {
    if (!this.store.engine.state.migrations.has(name))
      this.draft.perform({ type: 'migrate', name });
  }

  has(key: Primitive): boolean {
    return this.#collection.root.slotOf(key) >= 0;
  }

  set(key: Primitive, write: ValueWriter): void {
    this.#checkKey(key);
    this.#edit({ type: 'set', key, item: this.#pack(key, write) });
  }

  add(key: Primitive): void {
    this.#checkKey(key);
    this.#edit({ type: 'add', key });
  }

  delete(key: Primitive): void {
    if (this.has(key)) this.#edit({ type: 'delete', key });
  }

  push(write: ValueWriter): void {
    const start = this.#collection.root.size;
    this.#checkRoom(1);
    this.#edit({ type: 'splice', start, count: 0, items: [this.#pack(start, write)] });
  }

  pushHoles(count: number): void {
    this.#checkRoom(count);
    this.#edit({ type: 'resize', length: this.#collection.root.size + count });
  }

  get #collection(): Collection {
    expect(this.#current !== undefined, 'a collection before its entries');
    return this.#current;
  }

  #checkKey(key: Primitive): void {
    if (!this.has(key)) this.#checkRoom(1);
    if (packedBytesOf(key) > MAX_VALUE_BYTES) throw this.#refused([key], TOO_BIG);
  }

  #checkRoom(more: number): void {
    if (this.#collection.root.size + more > MAX_ELEMENTS) throw this.#refused([], TOO_MANY);
  }

  #pack(key: Primitive, write: ValueWriter): Packed {
    return withEncoder((encoder) => {
      this.draft.beginEntry(encoder.start(builtInTypes, this.draft.shapeOf, 0).out);
      try {
        write(encoder);
      } catch (error) {
        throw error instanceof Refusal ? this.#refused([key, ...error.path], error.message) : error;
      }
      return encoder.out.toPacked();
    });
  }

  #refused(path: Primitive[], reason: string): PerdureError {
    const where = formatPath(this.#collection.name, path.slice(0, 12));
    return new PerdureError('PERDURE_LIMIT', `cannot store ${where}: ${reason}.`);
  }

  #edit(edit: Edit): void {
    this.draft.perform({ type: 'edit', id: this.#collection.id, path: [], edit });
  }
}
