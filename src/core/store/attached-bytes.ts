import { crc32 } from 'node:zlib';
import { PerdureError } from '../../errors.js';
import type { Blobs, BlobWriter } from '../../storage/backend.js';
import { unreadable, unwritable } from '../../storage/failures.js';
import type { Reference } from '../state/references.js';

const CHUNK_BYTES = 256 << 10;

const continued = (checksum: number, bytes: Uint8Array) =>
  // Node 20 and 22 answer 0 for an empty view, whatever the starting value.
  bytes.length === 0 ? checksum : crc32(bytes, checksum);

/** The bytes of an attachment on their way in. A step that fails leaves nothing behind. */
export class IncomingBytes {
  size = 0;
  checksum = 0;
  readonly #path: string;
  readonly #writer: BlobWriter | undefined;

  constructor(blobs: Blobs, file: string) {
    this.#path = blobs.pathOf(file);
    this.#writer = this.#try(() => blobs.create(file));
  }

  write(bytes: Uint8Array): void {
    this.#try(() => this.#writer?.write(bytes));
    this.size += bytes.length;
    this.checksum = continued(this.checksum, bytes);
  }

  /** Makes them durable. */
  finish(): void {
    this.#try(() => this.#writer?.finish());
  }

  abort(): void {
    this.#writer?.abort();
  }

  #try<T>(step: () => T): T {
    try {
      return step();
    } catch (error) {
      this.abort();
      throw unwritable(this.#path, error);
    }
  }
}

/** An attachment's bytes, each chunk in a buffer of its own. The last comes only if all are right. */
export function* chunksOf(
  blobs: Pick<Blobs, 'open' | 'pathOf'>,
  { file, size, checksum }: Reference,
): Generator<Buffer> {
  const path = blobs.pathOf(file);
  let reader;
  try {
    reader = blobs.open(file);
    if (!reader) throw gone(path);
    for (let at = 0, found = 0; ;) {
      const wanted = Math.min(CHUNK_BYTES, size - at);
      // One byte more, which shows a file that has grown.
      const buffer = Buffer.allocUnsafeSlow(wanted + 1);
      const count = reader.read(buffer, at);
      const chunk = buffer.subarray(0, wanted);
      found = continued(found, chunk);
      const isLast = (at += wanted) === size;
      if (count !== wanted + Number(!isLast) || (isLast && found !== checksum)) throw changed(path);
      yield chunk;
      if (isLast) return;
    }
  } catch (error) {
    throw unreadable(path, error);
  } finally {
    reader?.close();
  }
}

/** Copies an attachment, and yields the size of each piece. Unless it is run to its end, nothing is left. */
export function* copyBytes(from: Blobs, to: Blobs, reference: Reference): Generator<number> {
  const incoming = new IncomingBytes(to, reference.file);
  try {
    for (const chunk of chunksOf(from, reference)) {
      incoming.write(chunk);
      yield chunk.length;
    }
    incoming.finish();
  } finally {
    incoming.abort();
  }
}

export function gone(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_FOUND',
    `The attachment ${path} is gone: it was deleted, or nothing in the store or its history referred to it any more. Attach the data again; autoClean: false keeps a file for good.`,
  );
}

function changed(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `The attachment ${path} is not what was stored: its size or checksum differs. Put the file back from a backup, or attach the data again.`,
  );
}
