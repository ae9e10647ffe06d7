import { asBuffer } from '../../storage/bytes/buffers.js';
import { formatPath } from '../codec/path.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { escapeName } from '../../storage/disk/names.js';
import { foldName } from '../../storage/disk/spelling.js';
import { attachmentFormats } from './attachment-formats.js';
import { wholeCharacters } from '../../storage/bytes/whole-characters.js';
import { unwritable } from '../../storage/failures.js';
import type { Draft } from '../live/draft.js';
import { type Operation, readOperations } from '../state/operation.js';
import { ATTACHMENT_TYPE, type Reference, referencesOf } from '../state/references.js';
import type { State } from '../state/state.js';
import type { Placement } from './attach-options.js';
import { copyBytes, gone, IncomingBytes } from './attached-bytes.js';
import { Attachment, OuterAttachment } from './attachment.js';
import type { EngineCore } from './engine-core.js';
import { innerReferences } from './inner-attachments.js';
import { Pins } from './pins.js';

interface AttachmentsEngine extends EngineCore {
  readonly compactor: { reclaim(error: unknown): boolean };
}

const KEY = /(?:^|\/)([0-9a-f]{32})([^/])[^/]*$/;
const MARKER = Buffer.from(ATTACHMENT_TYPE);

/** The open stores of this thread, from which an attachment can be carried to another. */
const open = new Set<WeakRef<Attachments>>();
/** A read-only store may be dropped and never closed. */
const freed = new FinalizationRegistry<WeakRef<Attachments>>((reference) => open.delete(reference));
/** Until this thread has met an attachment, no commit needs to be searched for one. */
let isInUse = false;

/** Makes a store's attachments, lists them in the commits that store them, and removes their files. */
export class Attachments {
  readonly #engine: AttachmentsEngine;
  readonly #pins: Pins;
  readonly #reference = new WeakRef(this);
  /** The attachments that the open commit lists, and how much of it has been searched. */
  readonly #listed: string[] = [];
  #listedBytes = 0;

  constructor(engine: AttachmentsEngine) {
    this.#engine = engine;
    this.#pins = new Pins(engine.backend);
    engine.types.add(Attachment.typeFor(engine));
    engine.types.add(Attachment.outerTypeFor(engine));
    open.add(this.#reference);
    if (engine.configuration.readOnly) freed.register(this, this.#reference);
  }

  /** Called when a state has read more. */
  static noticeIn({ attachments }: State): void {
    isInUse ||= attachments.size > 0;
  }

  /** For attachments that come from outside any store. */
  static expect(): void {
    isInUse = true;
  }

  attach<T>(value: T, place: Placement): Attachment<T> {
    const bytes = attachmentFormats().encode(place.name, value, { types: this.#engine.types });
    const inner = innerReferences(place.name, bytes);
    if (inner.length > 0) this.#takeIn(inner, place);
    try {
      return this.#write(bytes, place, inner);
    } catch (error) {
      if (!this.#engine.compactor.reclaim(error)) throw error;
      return this.#write(bytes, place, inner);
    }
  }

  async attachStream<T>(source: AsyncIterable<unknown>, place: Placement): Promise<Attachment<T>> {
    if (!(Symbol.asyncIterator in Object(source))) {
      throw invalid(
        `attachStream needs a readable stream, not ${quote(source)}. Give a value to attach.`,
      );
    }
    const making = this.#begin<T>(place);
    try {
      for await (const chunk of wholeCharacters(source)) making.write(bytesOfChunk(chunk));
      return making.finish();
    } catch (error) {
      making.abort();
      // A stream cannot be read twice, but the caller's next try may find room.
      this.#engine.compactor.reclaim(error);
      throw error;
    }
  }

  /**
   * Under the lock: adds to a commit the attachments that it has stored since the last such call, whose
   * files must be here. Returns whether the commit has any.
   */
  list(draft: Draft): boolean {
    if (!isInUse) return false;
    const added = draft.payload.subarray(this.#listedBytes);
    const ids = new Set<string>();
    for (const operation of added.includes(MARKER) ? readOperations(added) : []) {
      for (const reference of referencesOf(operation, this.#engine.state.shapes)) {
        if (ids.has(reference.id)) continue;
        ids.add(reference.id);
        if (!this.#secure(reference)) throw this.#refusal(operation, reference);
        draft.perform({ type: 'refer', ...reference, goneAt: 0 });
      }
    }
    for (const id of ids) this.#listed.push(id);
    this.#listedBytes = draft.bytes;
    return this.#listed.length > 0;
  }

  /** Called when the open commit has been made or rolled back. */
  endCommit(isMade: boolean): void {
    this.#listedBytes = 0;
    if (this.#listed.length === 0) return;
    for (const id of this.#listed.splice(0)) if (isMade) this.#pins.release(id);
  }

  /** Removes the files that no kept generation refers to, and that nobody is about to commit. */
  clean(): void {
    const engine = this.#engine;
    const { backend, state } = engine;
    const keys = backend.blobs.list();
    if (keys.length === 0 && state.attachments.size === 0) return;
    // Under the lock, so that no commit can take one up between the look and the removal.
    engine.exclusively(() => {
      const { oldestGeneration } = backend.stats();
      for (const { id, goneAt } of state.attachments.values()) {
        if (goneAt > 0 && goneAt <= oldestGeneration) state.attachments.delete(id);
      }
      for (const key of keys) {
        const [, id, sign] = KEY.exec(key) ?? [];
        if (!id || sign === '+') continue;
        // The disk may list it in another spelling, as `Logs/` for `logs/`.
        const file = state.attachments.get(id)?.file;
        if (file === key || (file !== undefined && foldName(file) === foldName(key))) continue;
        if (!this.#pins.isPinned(id) && backend.blobs.has(key)) backend.blobs.remove(key);
      }
    });
  }

  close(): void {
    open.delete(this.#reference);
    this.#pins.close();
  }

  /**
   * Copies the inner files of other stores, so that an outer attachment loads before it is stored.
   * The copies have no pins. If a cleaning removes one, the commit copies it again.
   */
  #takeIn(inner: Reference[], { name, autoClean }: Placement): void {
    const engine = this.#engine;
    const { backend, state } = engine;
    engine.checkWritable();
    const cleaned = inner.find(({ file }) => KEY.exec(file)?.[2] !== '+');
    if (autoClean === false && cleaned) {
      throw invalid(
        `Cannot keep ${quote(name)} for good: it holds ${backend.blobs.pathOf(cleaned.file)}, which can be removed. Attach that with autoClean: false too.`,
      );
    }
    const foreign = inner.filter(({ id }) => !this.#pins.has(id) && !state.attachments.has(id));
    if (foreign.length === 0) return;
    // Under the lock, so that no cleaning removes a copy that is half made.
    const copy = () => foreign.find((reference) => !this.#secure(reference));
    const missing = engine.draft ? copy() : engine.exclusively(copy);
    if (missing) throw this.#missing(`attach ${quote(name)}`, missing);
  }

  #write<T>(bytes: Uint8Array, place: Placement, inner: Reference[]): Attachment<T> {
    const making = this.#begin<T>(place, inner);
    try {
      making.write(bytes);
      return making.finish();
    } catch (error) {
      making.abort();
      throw error;
    }
  }

  #begin<T>({ name, folder, autoClean = true }: Placement, inner: Reference[] = []) {
    const engine = this.#engine;
    engine.checkWritable();
    const place = folder === undefined ? '' : `${escapeName(folder)}/`;
    // The id makes the file's name unique, so the rest only has to be safe and familiar.
    const label = name.slice(-100).replace(/[^\w.+-]|\.$/g, '_');
    let id: string | undefined;
    try {
      id = this.#pins.newId();
      const reference = { id, file: `${place}${id}${autoClean ? '-' : '+'}${label}` };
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

  /** Makes sure that an attachment's bytes are durable in this store, or returns false. */
  #secure(reference: Reference): boolean {
    const { backend, state } = this.#engine;
    const { id, file } = reference;
    try {
      // A file that is neither ours nor listed may be the copy of a process that died before its sync.
      if ((this.#pins.has(id) || state.attachments.has(id)) && backend.blobs.has(file)) return true;
      const source = openOnes()
        .map((other) => other.#engine.backend)
        .find((other) => other.location !== backend.location && other.blobs.has(file));
      if (source) Array.from(copyBytes(source.blobs, backend.blobs, reference));
      return backend.blobs.has(file);
    } catch (error) {
      throw unwritable(backend.location, error);
    }
  }

  #refusal(operation: Operation, reference: Reference): PerdureError {
    const { state } = this.#engine;
    const { id, path, edit } = operation as Operation & { type: 'edit' };
    const name = state.collections().find((collection) => collection.id === id)?.name ?? 'value';
    const place = formatPath(name, 'key' in edit ? [...path, edit.key] : path);
    return this.#missing(`store ${place}`, reference);
  }

  #missing(action: string, { file }: Reference): PerdureError {
    const { code, message } = gone(this.#engine.backend.blobs.pathOf(file));
    return new PerdureError(
      code,
      `Cannot ${action}. ${message} If it is another store's, keep that store open.`,
    );
  }
}

function openOnes(): Attachments[] {
  return [...open].flatMap((reference) => reference.deref() ?? []);
}

function bytesOfChunk(chunk: unknown): Uint8Array {
  if (typeof chunk === 'string') return Buffer.from(chunk);
  if (ArrayBuffer.isView(chunk)) return asBuffer(chunk);
  throw invalid(`attachStream needs a stream of bytes or text, and this one gave ${quote(chunk)}.`);
}
