import type { Primitive } from '../core/codec/format.js';
import { formatPath } from '../core/codec/path.js';
import { Cache } from '../core/state/cache.js';
import { firstDifference } from '../core/state/compare.js';
import { decodeEntry } from '../core/state/lazy-entry.js';
import { loadPacked } from '../core/state/load.js';
import type { Operation } from '../core/state/operation.js';
import { Replica } from '../core/state/replica.js';
import { restoreImage } from '../core/state/restore.js';
import { State } from '../core/state/state.js';
import { messageOf, PerdureError } from '../errors.js';
import type { FileOffset } from '../storage/bytes/stored-file.js';
import { Disagreement } from '../storage/damage.js';
import type { StoreChecker } from '../storage/repair/survey.js';

/**
 * Replays a store as opening it does, but also decodes every entry, which is otherwise left
 * until the entry is read. When the replay reaches a snapshot's generation, the replayed state
 * must equal the snapshot.
 */
export class StrictChecker extends Replica implements StoreChecker {
  #trustsSnapshots = false;

  constructor() {
    super({ cache: new Cache() });
  }

  override restore(generation: number, chunks: Iterable<Buffer>, offset?: FileOffset): void {
    const state = restoreImage(this.resources, generation, chunks, offset);
    try {
      checkAllEntries(state);
      const isComparable = generation === this.state.storage.generation && !this.#trustsSnapshots;
      const path = isComparable && firstDifference(this.state, state);
      if (path) throw new Disagreement(path);
    } catch (error) {
      state.close();
      throw error;
    }
    this.replaceState(state);
  }

  override apply(generation: number, payload: Buffer, offset?: FileOffset): void {
    const { state } = this;
    // Each operation is checked just before it is applied, when the shapes that it uses are defined.
    state.replay(generation, payload, offset, (operation) => checkEntries(state, operation));
  }

  restartTrustingSnapshots(): void {
    this.replaceState(new State(this.resources));
    this.#trustsSnapshots = true;
  }
}

function checkAllEntries(state: State): void {
  for (const { name, root, kind } of state.collections()) {
    for (let slot = root.firstSlot; slot < root.endSlot && kind !== 'set'; slot++) {
      if (root.isVacant(slot)) continue;
      const packed = loadPacked(root.entries, root.rowAt(slot));
      check(state, packed, () => formatPath(name, [root.keyAt(slot)]));
    }
  }
}

function checkEntries(state: State, operation: Operation): void {
  if (operation.type !== 'edit' || operation.path.length > 0) return;
  const { edit, id } = operation;
  const checkItem = (item: string | null, key: Primitive) =>
    item === null || check(state, item, () => formatPath(state.withId(id).name, [key]));
  if (edit.type === 'set') checkItem(edit.item, edit.key);
  if (edit.type === 'splice') edit.items.forEach((item, i) => checkItem(item, edit.start + i));
}

function check(state: State, packed: string, path: () => string): void {
  try {
    decodeEntry(packed, state.shapes);
  } catch (error) {
    // A plain Error, with no code, counts as damage in the file that is being read.
    const reason = messageOf(error instanceof PerdureError ? error.cause : error);
    throw new Error(`in the entry ${path()}: ${reason}`, { cause: error });
  }
}
