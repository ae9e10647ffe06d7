import { MAX_TRANSACTION_BYTES, type Primitive } from '../codec/format.js';
import type { ShapeLookup } from '../codec/shapes.js';
import { Writer } from '../codec/writer.js';
import { PerdureError } from '../errors.js';
import { writeBirth } from '../state/entry.js';
import { type Edit, type Operation, writeEdit, writeOperation } from '../state/operation.js';
import type { State } from '../state/state.js';
import { UndoLog } from '../state/undo.js';

/** A commit being put together: its operations, already applied in memory, and how to undo them. */
export class Draft {
  /** Whether it has had no operation but those that take something out. */
  onlyRemoves = true;
  readonly undo = new UndoLog();
  readonly #state: State;
  readonly #out = new Writer();
  #generation = 0;
  #births = 0;

  constructor(state: State) {
    this.#state = state;
  }

  get isEmpty(): boolean {
    return this.#out.length === 0;
  }

  get bytes(): number {
    return this.#out.length;
  }

  /** The operations. Valid until the next change to the draft. */
  get payload(): Buffer {
    return this.#out.view();
  }

  /** Starts afresh, as the commit that will have this generation. */
  reset(generation: number): void {
    this.#out.reset();
    this.undo.clear();
    this.#generation = generation;
    this.#births = 0;
    this.onlyRemoves = true;
  }

  /** Calls `change` with the arguments after it, and undoes it if it throws. */
  attempt<T, A, B, C, D>(change: (a: A, b: B, c: C, d: D) => T, a: A, b?: B, c?: C, d?: D): T {
    const bytes = this.#out.length;
    const steps = this.undo.position;
    try {
      return change(a, b as B, c as C, d as D);
    } catch (error) {
      this.rollBack(bytes, steps);
      throw error;
    }
  }

  rollBack(bytes = 0, steps = 0): void {
    this.undo.rollBack(steps);
    this.#out.length = bytes;
  }

  /** Applies an operation and adds it to the commit. */
  perform(operation: Operation): void {
    this.#state.apply(operation, false, this.undo);
    writeOperation(this.#out, operation);
    this.onlyRemoves &&= operation.type === 'drop';
    this.#checkSize();
  }

  /** Adds an edit that has been applied. */
  record(id: number, path: readonly Primitive[], edit: Edit): void {
    writeEdit(this.#out, id, path, edit);
    this.onlyRemoves &&= storesNothing(edit);
    this.#checkSize();
  }

  #checkSize(): void {
    if (this.#out.length <= MAX_TRANSACTION_BYTES) return;
    throw new PerdureError(
      'PERDURE_LIMIT',
      'A transaction takes at most 1 GiB. Split the work into several.',
    );
  }

  /** Starts a top-level entry that this commit gives birth to. */
  beginEntry(out: Writer): void {
    writeBirth(out, this.#generation, this.#births++);
  }

  /** Finds a shape, or defines one as part of this commit. */
  readonly shapeOf: ShapeLookup = (keys) => {
    const { shapes } = this.#state;
    const known = shapes.find(keys);
    if (known !== undefined || !shapes.isWorthDefining(keys)) return known;
    this.perform({ type: 'shape', keys: [...keys] });
    return shapes.find(keys);
  };
}

function storesNothing(edit: Edit): boolean {
  if (edit.type === 'splice') return edit.items.length === 0;
  return edit.type === 'delete' || edit.type === 'clear' || edit.type === 'resize';
}
