// Writes, reads and copies the files of attachments, with their checksums.
import { crc32 } from 'node:zlib';
import { PerdureError } from '../../errors.js';
import type { Blobs, BlobWriter } from '../../storage/backend.js';
import { unreadable, unwritable } from '../../storage/failures.js';
import type { AttachmentReference } from '../state/attachment-reference.js';

const CHUNK_BYTES = 256 << 10;

const extendChecksum = (checksum: number, bytes: Uint8Array) =>
  // Node 20 and 22 answer 0 for an empty view, whatever the starting value.
  bytes.length === 0 ? checksum : crc32(bytes, checksum);

/** Writes the file of a new attachment. If any method fails, the partial file is removed. */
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
    this.checksum = extendChecksum(this.checksum, bytes);
  }

  /** Makes the file durable. */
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

/**
 * Reads an attachment, each chunk into a new buffer. If its size or checksum is wrong, it throws
 * instead of yielding the last chunk.
 */
export function* chunksOf(
  blobs: Pick<Blobs, 'open' | 'pathOf'>,
  { file, size, checksum }: AttachmentReference,
): Generator<Buffer> {
  const path = blobs.pathOf(file);
  let reader;
  try {
    reader = blobs.open(file);
    if (!reader) throw attachmentGone(path);
    for (let offset = 0, checksumSoFar = 0; ;) {
      const wanted = Math.min(CHUNK_BYTES, size - offset);
      // One extra byte, to detect a file that has grown.
      const buffer = Buffer.allocUnsafeSlow(wanted + 1);
      const count = reader.read(buffer, offset);
      const chunk = buffer.subarray(0, wanted);
      checksumSoFar = extendChecksum(checksumSoFar, chunk);
      const isLast = (offset += wanted) === size;
      if (count !== wanted + Number(!isLast) || (isLast && checksumSoFar !== checksum))
        throw attachmentChanged(path);
      yield chunk;
      if (isLast) return;
    }
  } catch (error) {
    throw unreadable(path, error);
  } finally {
    reader?.close();
  }
}

/**
 * Copies an attachment, and yields the size of each chunk. If it is stopped early, the partial copy
 * is removed.
 */
export function* copyBytes(
  from: Blobs,
  to: Blobs,
  reference: AttachmentReference,
): Generator<number> {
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

export function attachmentGone(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_FOUND',
    `The attachment ${path} is gone: it was deleted, or nothing in the store or its history referred to it any more. Attach the data again; autoClean: false keeps a file permanently.`,
  );
}

function attachmentChanged(path: string): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `The attachment ${path} is not what was stored: its size or checksum differs. Put the file back from a backup, or attach the data again.`,
  );
}
