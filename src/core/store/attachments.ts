import { invalid, PerdureError, quote } from '../../errors.js';
import { asBuffer } from '../../storage/bytes/buffers.js';
import { wholeCharacters } from '../../storage/bytes/whole-characters.js';
import { escapeName } from '../../storage/disk/names.js';
import { twinKey } from '../../storage/disk/spelling.js';
import { unwritable } from '../../storage/failures.js';
import { formatPath } from '../codec/path.js';
import type { Draft } from '../live/draft.js';
import { ATTACHMENT_TYPE, type AttachmentReference } from '../state/attachment-reference.js';
import { referencesOf } from '../state/find-attachments.js';
import { type Operation, readOperations } from '../state/operation.js';
import type { State } from '../state/state.js';
import type { Placement } from './attach-options.js';
import { attachmentGone, copyBytes, IncomingBytes } from './attached-bytes.js';
import { Attachment, OuterAttachment } from './attachment.js';
import { attachmentFormats } from './attachment-formats.js';
import type { EngineCore } from './engine-core.js';
import { innerReferences } from './inner-attachments.js';
import { Pins } from './pins.js';

interface AttachmentsEngine extends EngineCore {
  readonly compactor: { reclaim(error: unknown): boolean };
}

/** A file is named `[folder/]ID-name`, or `[folder/]ID+name` if it has `autoClean: false`. */
const FILE_KEY = /(?:^|\/)([0-9a-f]{32})([^/])[^/]*$/;
const TYPE_NAME_BYTES = Buffer.from(ATTACHMENT_TYPE);

/** The open stores of this thread. Storing another store's attachment copies the file from one of them. */
const openStores = new Set<WeakRef<Attachments>>();
/** Removes a read-only store from `openStores` if it is garbage collected without being closed. */
const freed = new FinalizationRegistry<WeakRef<Attachments>>((reference) =>
  openStores.delete(reference),
);
/** Until this thread has made or read an attachment, no commit needs to be searched for one. */
let isInUse = false;

/** Creates a store's attachments, records which commits refer to them, and removes unused files. */
export class Attachments {
  readonly #engine: AttachmentsEngine;
  readonly #pins: Pins;
  readonly #weakSelf = new WeakRef(this);
  /**
   * The attachments that the open commit refers to, and how much of its payload has been searched
   * for them.
   */
  readonly #referencedIds: string[] = [];
  #searchedBytes = 0;

  constructor(engine: AttachmentsEngine) {
    this.#engine = engine;
    this.#pins = new Pins(engine.backend);
    engine.types.add(Attachment.typeFor(engine));
    engine.types.add(Attachment.outerTypeFor(engine));
    openStores.add(this.#weakSelf);
    if (engine.configuration.readOnly) freed.register(this, this.#weakSelf);
  }

  /** Sets `isInUse` if the state has attachments. Called after commits or a snapshot have been read. */
  static noticeIn({ attachments }: State): void {
    isInUse ||= attachments.size > 0;
  }

  /** Call this before storing attachments that no store has made or read, as an import does. */
  static noteInUse(): void {
    isInUse = true;
  }

  attach<T>(value: T, placement: Placement): Attachment<T> {
    const bytes = attachmentFormats().encode(placement.name, value, { types: this.#engine.types });
    const inner = innerReferences(placement.name, bytes);
    if (inner.length > 0) this.#copyInnerFiles(inner, placement);
    try {
      return this.#write(bytes, placement, inner);
    } catch (error) {
      if (!this.#engine.compactor.reclaim(error)) throw error;
      return this.#write(bytes, placement, inner);
    }
  }

  async attachStream<T>(
    source: AsyncIterable<unknown>,
    placement: Placement,
  ): Promise<Attachment<T>> {
    if (!(Symbol.asyncIterator in Object(source))) {
      throw invalid(
        `attachStream needs a readable stream, not ${quote(source)}. Give a value to attach.`,
      );
    }
    const writer = this.#startFile<T>(placement);
    try {
      for await (const chunk of wholeCharacters(source)) writer.write(bytesOfChunk(chunk));
      return writer.finish();
    } catch (error) {
      writer.abort();
      // A stream cannot be read twice, but freeing disk space lets the caller's next try succeed.
      this.#engine.compactor.reclaim(error);
      throw error;
    }
  }

  /**
   * Under the lock: adds a `refer` operation for each attachment that the draft has stored since
   * the last call. Throws if a file is missing. Returns whether the commit refers to any
   * attachment.
   */
  addReferences(draft: Draft): boolean {
    if (!isInUse) return false;
    const added = draft.payload.subarray(this.#searchedBytes);
    const ids = new Set<string>();
    for (const operation of added.includes(TYPE_NAME_BYTES) ? readOperations(added) : []) {
      for (const reference of referencesOf(operation, this.#engine.state.shapes)) {
        if (ids.has(reference.id)) continue;
        ids.add(reference.id);
        if (!this.#ensureFile(reference)) throw this.#cannotStore(operation, reference);
        draft.perform({ type: 'refer', ...reference, goneAt: 0 });
      }
    }
    for (const id of ids) this.#referencedIds.push(id);
    this.#searchedBytes = draft.bytes;
    return this.#referencedIds.length > 0;
  }

  /** Called when the open commit has been made or rolled back. */
  endCommit(isCommitted: boolean): void {
    this.#searchedBytes = 0;
    if (this.#referencedIds.length === 0) return;
    for (const id of this.#referencedIds.splice(0)) if (isCommitted) this.#pins.release(id);
  }

  /** Removes the files that no kept generation refers to, unless they are pinned. */
  clean(): void {
    const engine = this.#engine;
    const { backend, state } = engine;
    const keys = backend.blobs.list();
    if (keys.length === 0 && state.attachments.size === 0) return;
    // Under the lock, so that no commit can refer to a file between the check and its removal.
    engine.exclusively(() => {
      const { oldestGeneration } = backend.stats();
      for (const { id, goneAt } of state.attachments.values()) {
        if (goneAt > 0 && goneAt <= oldestGeneration) state.attachments.delete(id);
      }
      for (const key of keys) {
        const [, id, sign] = FILE_KEY.exec(key) ?? [];
        if (!id || sign === '+') continue;
        // A case-insensitive disk may list it in another spelling, such as `Logs/` for `logs/`.
        const file = state.attachments.get(id)?.file;
        if (file === key || (file !== undefined && twinKey(file) === twinKey(key))) continue;
        if (!this.#pins.isPinned(id) && backend.blobs.has(key)) backend.blobs.remove(key);
      }
    });
  }

  close(): void {
    openStores.delete(this.#weakSelf);
    this.#pins.close();
  }

  /**
   * Copies the files of inner attachments that belong to other stores, so that the outer attachment
   * can be loaded before it is stored. The copies are not pinned: if `clean` removes one, the
   * commit copies it again.
   */
  #copyInnerFiles(inner: AttachmentReference[], { name, autoClean }: Placement): void {
    const engine = this.#engine;
    const { backend, state } = engine;
    engine.checkWritable();
    const removable = inner.find(({ file }) => FILE_KEY.exec(file)?.[2] !== '+');
    if (autoClean === false && removable) {
      throw invalid(
        `Cannot keep ${quote(name)} permanently: it holds ${backend.blobs.pathOf(removable.file)}, which can be removed. Attach that with autoClean: false too.`,
      );
    }
    const foreign = inner.filter(({ id }) => !this.#pins.has(id) && !state.attachments.has(id));
    if (foreign.length === 0) return;
    // Under the lock, so that `clean` cannot remove a copy that is half written.
    const copy = () => foreign.find((reference) => !this.#ensureFile(reference));
    const missing = engine.draft ? copy() : engine.exclusively(copy);
    if (missing) throw this.#missingFile(`attach ${quote(name)}`, missing);
  }

  #write<T>(bytes: Uint8Array, placement: Placement, inner: AttachmentReference[]): Attachment<T> {
    const writer = this.#startFile<T>(placement, inner);
    try {
      writer.write(bytes);
      return writer.finish();
    } catch (error) {
      writer.abort();
      throw error;
    }
  }

  #startFile<T>({ name, folder, autoClean = true }: Placement, inner: AttachmentReference[] = []) {
    const engine = this.#engine;
    engine.checkWritable();
    const folderPrefix = folder === undefined ? '' : `${escapeName(folder)}/`;
    // The id makes the file's name unique, so the label only has to be safe and recognisable.
    const label = name.slice(-100).replace(/[^\w.+-]|\.$/g, '_');
    let id: string | undefined;
    try {
      id = this.#pins.newId();
      const reference = { id, file: `${folderPrefix}${id}${autoClean ? '-' : '+'}${label}` };
      const bytes = new IncomingBytes(engine.backend.blobs, reference.file);
      isInUse = true;
      return {
        write: (chunk: Uint8Array) => (engine.checkOpen(), bytes.write(chunk)),
        abort: () => (bytes.abort(), this.#pins.release(reference.id)),
        finish: () => {
          engine.checkOpen();
          bytes.finish();
          const finished = { ...reference, size: bytes.size, checksum: bytes.checksum };
          this.#pins.releaseAfter(finished);
          const Kind = inner.length > 0 ? OuterAttachment : Attachment;
          return new Kind<T>(engine, finished, name, inner);
        },
      };
    } catch (error) {
      if (id) this.#pins.release(id);
      throw unwritable(engine.backend.location, error);
    }
  }

  /**
   * Makes sure that this store has the attachment's file, by copying it from another open store if
   * need be. Returns whether the file is there afterwards.
   */
  #ensureFile(reference: AttachmentReference): boolean {
    const { backend, state } = this.#engine;
    const { id, file } = reference;
    try {
      // A file that is neither pinned here nor referred to may be an unsynced copy that a dead
      // process left, so it is copied again.
      if ((this.#pins.has(id) || state.attachments.has(id)) && backend.blobs.has(file)) return true;
      const source = allOpen()
        .map((other) => other.#engine.backend)
        .find((other) => other.location !== backend.location && other.blobs.has(file));
      if (source) Array.from(copyBytes(source.blobs, backend.blobs, reference));
      return backend.blobs.has(file);
    } catch (error) {
      throw unwritable(backend.location, error);
    }
  }

  #cannotStore(operation: Operation, reference: AttachmentReference): PerdureError {
    const { state } = this.#engine;
    const { id, path, edit } = operation as Operation & { type: 'edit' };
    const name = state.collections().find((collection) => collection.id === id)?.name ?? 'value';
    const valuePath = formatPath(name, 'key' in edit ? [...path, edit.key] : path);
    return this.#missingFile(`store ${valuePath}`, reference);
  }

  #missingFile(action: string, { file }: AttachmentReference): PerdureError {
    const { code, message } = attachmentGone(this.#engine.backend.blobs.pathOf(file));
    return new PerdureError(
      code,
      `Cannot ${action}. ${message} If it is another store's, keep that store open.`,
    );
  }
}

function allOpen(): Attachments[] {
  return [...openStores].flatMap((reference) => reference.deref() ?? []);
}

function bytesOfChunk(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return Buffer.from(chunk);
  if (ArrayBuffer.isView(chunk)) return asBuffer(chunk);
  throw invalid(`attachStream needs a stream of bytes or text, and this one gave ${quote(chunk)}.`);
}
