import type { Primitive } from '../codec/format.js';
import { formatPath } from '../codec/path.js';
import { messageOf, PerdureError } from '../errors.js';
import { Disagreement } from '../journal/damage.js';
import type { Checker } from '../journal/survey.js';
import { firstDifference } from '../state/compare.js';
import { Entry } from '../state/entry.js';
import { restoreImage } from '../state/image.js';
import { type Operation, readOperations } from '../state/operation.js';
import { State } from '../state/state.js';
import { Table } from '../state/table.js';

/**
 * Replays a store as an open does, and also decodes the entries that an open leaves packed. A snapshot
 * of the generation that the replay has reached must hold the same.
 */
export class StrictChecker implements Checker {
  #state = new State();
  #generation = 0;
  #trustsSnapshots = false;

  restore(generation: number, chunks: Iterable<Buffer>): void {
    const state = restoreImage(chunks);
    for (const { name, root } of state.collections()) {
      root.cells.forEach((cell, slot) => {
        if (typeof cell !== 'string') return;
        const key = root instanceof Table ? root.keys[slot] : slot - root.firstSlot;
        checkEntry(state, cell, () => formatPath(name, [key]));
      });
    }
    const isComparable = generation === this.#generation && !this.#trustsSnapshots;
    const place = isComparable && firstDifference(this.#state, state);
    if (place) throw new Disagreement(place);
    this.#state = state;
    this.#generation = generation;
  }

  apply(generation: number, payload: Buffer): void {
    this.#state.replay(checked(this.#state, readOperations(payload)));
    this.#generation = generation;
  }

  restartOnTrust(): void {
    this.#state = new State();
    this.#trustsSnapshots = true;
  }
}

/** Checks each operation just before it is applied, when the shapes that it uses are defined. */
function* checked(state: State, operations: Operation[]): Generator<Operation> {
  for (const operation of operations) {
    checkEntries(state, operation);
    yield operation;
  }
}

function checkEntries(state: State, operation: Operation): void {
  if (operation.type !== 'edit' || operation.path.length > 0) return;
  const { edit, id } = operation;
  const check = (item: string | null, key: Primitive) =>
    item === null || checkEntry(state, item, () => formatPath(state.withId(id).name, [key]));
  if (edit.type === 'set') check(edit.item, edit.key);
  if (edit.type === 'splice') edit.items.forEach((item, i) => check(item, edit.start + i));
}

function checkEntry(state: State, packed: string, place: () => string): void {
  try {
    new Entry(packed).open(state.shapes);
  } catch (error) {
    // Without a code, so that it counts as damage in the file that is being read.
    const reason = messageOf(error instanceof PerdureError ? error.cause : error);
    throw new Error(`in the entry ${place()}: ${reason}`, { cause: error });
  }
}
