import { constants } from 'node:buffer';
import type { Readable } from 'node:stream';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { PerdureError } from '../../errors.js';
import { BOOLEAN, checkOptions } from '../../options.js';
import type { TypeRegistry, WrappedType } from '../codec/types.js';
import { IMMUTABLE } from '../live/to-plain.js';
import {
  ATTACHMENT_TYPE,
  type AttachmentReference,
  OUTER_ATTACHMENT_TYPE,
  readReference,
} from '../state/attachment-reference.js';
import type { Value } from '../state/node.js';
import { chunksOf } from './attached-bytes.js';
import { attachmentFormats } from './attachment-formats.js';
import type { EngineCore } from './engine-core.js';
import { canonicalReference } from './pins.js';

/**
 * A big value in a file of its own, which a collection can hold. It is immutable. Make one with
 * `store.attach` or `store.attachStream`.
 */
export class Attachment<T = unknown> {
  /** The name that it was given. Its extension tells the format. */
  readonly name: string;
  /** The size of the file, in bytes. */
  readonly size: number;
  /** The path of the file, for other programs to read. With PostgreSQL it is only a name for messages. */
  readonly path: string;
  readonly #engine: EngineCore;
  readonly #reference: AttachmentReference;
  /** The attachments that its value holds, at any depth. */
  readonly #inner: AttachmentReference[];
  #cached: { value: T } | undefined;

  /** @internal */
  constructor(
    engine: EngineCore,
    reference: AttachmentReference,
    name: string,
    inner: AttachmentReference[] = [],
  ) {
    this.name = name;
    this.size = reference.size;
    this.path = engine.backend.blobs.pathOf(reference.file);
    this.#engine = engine;
    this.#reference = canonicalReference(reference);
    this.#inner = inner.map(canonicalReference);
    Object.freeze(this);
  }

  /** @internal */
  get [IMMUTABLE](): true {
    return true;
  }

  /**
   * Reads and decodes the file. The result is an ordinary value, not a live one. With `cache: true`
   * it is kept, and later calls with `cache: true` return the same value. Throws `PERDURE_CORRUPT`
   * if the file has changed.
   */
  load(options: { cache?: boolean } = {}): T {
    checkOptions(options, { cache: BOOLEAN });
    if (options.cache && this.#cached) return this.#cached.value;
    const value = attachmentFormats().decode(this.path, this.#bytes(), {
      types: this.#engine.types,
    }) as T;
    if (options.cache) this.#cached = { value };
    return value;
  }

  /**
   * Streams the file's bytes in bounded memory. If the file has changed, the stream fails before
   * its last chunk.
   */
  stream(): Readable {
    const chunks = this.#chunks();
    const streams = process.getBuiltinModule('node:stream');
    return streams.Readable.from(withTurnsBetween(chunks), { objectMode: false });
  }

  /**
   * The registered type by which an engine stores attachments. The attachments that it decodes
   * belong to that engine.
   * @internal
   */
  static typeFor(engine: EngineCore): WrappedType {
    return {
      name: ATTACHMENT_TYPE,
      class: Attachment,
      encode(attachment: Attachment) {
        const { id, file, size, checksum } = attachment.#reference;
        return [id, file, size, checksum, attachment.name];
      },
      decode: (state: unknown[]) => new Attachment(engine, readReference(state), String(state[4])),
      mutators: [],
      isFrozen: true,
    };
  }

  /**
   * As `typeFor`, for attachments that hold other attachments.
   * @internal
   */
  static outerTypeFor(engine: EngineCore): WrappedType {
    return {
      name: OUTER_ATTACHMENT_TYPE,
      class: OuterAttachment,
      encode: (outer: Attachment) => [
        new Attachment(engine, outer.#reference, outer.name),
        // The names of the inner attachments are stored in the outer one's file.
        ...outer.#inner.map((reference) => new Attachment(engine, reference, '')),
      ],
      decode([own, ...inner]: Attachment[]) {
        const references = inner.map((attachment) => attachment.#reference);
        return new OuterAttachment(engine, own.#reference, own.name, references);
      },
      mutators: [],
      isFrozen: true,
    };
  }

  /**
   * Returns an outer attachment's value as nodes, and its store's type registry. Decoding to nodes
   * needs none of the user's classes.
   * @internal
   */
  static nodesOf(outer: Attachment): [Value, TypeRegistry] {
    return [attachmentFormats().storedValueIn(outer.#bytes()), outer.#engine.types];
  }

  /**
   * The bytes, for a synchronous copy.
   * @internal
   */
  static chunksOf(attachment: Attachment): Generator<Buffer> {
    return attachment.#chunks();
  }

  #chunks(): Generator<Buffer> {
    this.#engine.checkOpen();
    return chunksOf(this.#engine.backend.blobs, this.#reference);
  }

  #bytes(): Buffer {
    if (this.size > constants.MAX_LENGTH) {
      const message = `The attachment ${this.path} is too big for one Buffer. Read it with stream().`;
      throw new PerdureError('PERDURE_LIMIT', message);
    }
    const bytes = Buffer.allocUnsafeSlow(this.size);
    let offset = 0;
    for (const chunk of this.#chunks()) offset += chunk.copy(bytes, offset);
    return bytes;
  }
}

/**
 * An attachment whose value holds other attachments. It is a subclass because the codec picks a
 * type by class.
 * @internal
 */
export class OuterAttachment<T = unknown> extends Attachment<T> {}

/** Each chunk is read synchronously, so this lets the event loop turn between chunks. */
async function* withTurnsBetween(chunks: Generator<Buffer>): AsyncGenerator<Buffer> {
  for (const chunk of chunks) yield await nextTurn(chunk);
}
