import { PerdureError } from '../../errors.js';
import type { FileOffset } from '../../storage/bytes/stored-file.js';
import { MAX_TRANSACTION_BYTES, type Primitive } from '../codec/format.js';
import type { ShapeLookup } from '../codec/shapes.js';
import { Writer } from '../codec/writer.js';
import { writeBirth } from '../state/lazy-entry.js';
import type { Cell, Node } from '../state/node.js';
import {
  type Edit,
  type Operation,
  recordEdit,
  writeOperation,
  type WrittenOperation,
} from '../state/operation.js';
import type { State } from '../state/state.js';
import { UndoLog } from '../state/undo.js';

/** A commit that is being put together: its operations, already applied in memory, and how to undo them. */
export class Draft {
  /** True while every operation so far only removes data. */
  onlyRemoves = true;
  readonly undo = new UndoLog();
  readonly #state: State;
  readonly #out = new Writer();
  /** Where the payload will lie in the journal, and where the latest edit lies in the payload. */
  readonly #written: WrittenOperation;
  #generation = 0;
  #births = 0;

  constructor(state: State) {
    this.#state = state;
    const { bytes } = this.#out;
    this.#written = { bytes, segment: undefined, offset: 0, start: 0, end: 0, itemStarts: [] };
  }

  get isEmpty(): boolean {
    return this.#out.length === 0;
  }

  get bytes(): number {
    return this.#out.length;
  }

  /** The encoded operations. The buffer is valid until the next change to the draft. */
  get payload(): Buffer {
    return this.#out.view();
  }

  /** Starts the commit that will have this generation, and whose payload will lie at `position`. */
  begin(generation: number, position: FileOffset | undefined): void {
    this.#generation = generation;
    if (!position) return;
    const segment = this.#state.storage.segments.ofFile(position.file);
    segment.pending = this.#out;
    this.#written.segment = segment;
    this.#written.offset = segment.pendingStart = position.offset;
  }

  /** Called when the payload is in the store. */
  noteCommitted(): void {
    this.#written.bytes = this.#out.bytes;
    this.#state.noteCommit(this.#generation, this.#written, this.#out.length);
  }

  /** Resets the draft, once its commit has been made or rolled back. */
  end(): void {
    const written = this.#written;
    this.#out.reset();
    this.undo.clear();
    this.#births = 0;
    this.onlyRemoves = true;
    if (written.segment) written.segment.pending = undefined;
    written.segment = undefined;
    written.bytes = this.#out.bytes;
  }

  /** Calls `change` with the arguments after it, and undoes it if it throws. */
  runOrUndo<T, A, B, C, D>(change: (a: A, b: B, c: C, d: D) => T, a: A, b?: B, c?: C, d?: D): T {
    const bytes = this.#out.length;
    const steps = this.undo.position;
    try {
      return change(a, b as B, c as C, d as D);
    } catch (error) {
      this.rollBack(bytes, steps);
      throw error;
    }
  }

  /** Goes back to an earlier payload length and undo position, by default to the start of the commit. */
  rollBack(bytes = 0, steps = 0): void {
    this.undo.rollBack(steps);
    this.#out.length = bytes;
  }

  /** Applies an operation and adds it to the commit. */
  perform(operation: Operation): void {
    if (operation.type === 'edit') {
      const written = this.#record(operation.id, operation.path, operation.edit);
      return this.#state.apply(operation, false, this.undo, written);
    }
    this.#state.apply(operation, false, this.undo);
    writeOperation(this.#out, operation);
    this.onlyRemoves &&= operation.type === 'drop';
    this.#checkSize();
  }

  /** As `perform`, for an edit whose node need not be looked up. Returns the cells that it removed. */
  edit(id: number, path: readonly Primitive[], node: Node, edit: Edit): readonly Cell[] {
    const written = this.#record(id, path, edit);
    return this.#state.edit(node, path.length, edit, written, false, this.undo);
  }

  #record(id: number, path: readonly Primitive[], edit: Edit): WrittenOperation {
    recordEdit(this.#out, id, path, edit, this.#written);
    this.onlyRemoves &&= storesNothing(edit);
    this.#checkSize();
    return this.#written;
  }

  #checkSize(): void {
    if (this.#out.length <= MAX_TRANSACTION_BYTES) return;
    throw new PerdureError(
      'PERDURE_LIMIT',
      'A transaction takes at most 1 GiB. Split the work into several.',
    );
  }

  /** Writes the creation stamp that starts a new top-level entry: the generation, and a number within it. */
  beginEntry(out: Writer): void {
    writeBirth(out, this.#generation, this.#births++);
  }

  /**
   * Finds the shape for an object's keys. If there is none and the keys are common, this commit
   * defines one.
   */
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
