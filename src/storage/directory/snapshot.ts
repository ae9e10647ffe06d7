import { codeOf, messageOf } from '../../errors.js';
import type { Follower } from '../backend.js';
import { Damage, Disagreement } from '../damage.js';
import type { File } from '../disk/file.js';
import { AtomicFile } from '../disk/publish.js';
import { DataFile, type FileOwner } from './data-file.js';
import type { StoreFolder } from './folder.js';
import { encodeHeader, HEADER_BYTES, type Identity, newHeader } from './header.js';
import { frame, HEAD_BYTES, Kind, NO_PAYLOAD } from './record.js';
import { isRecord, RecordReader } from './record-reader.js';

/** A follower that decodes nothing, for a read that only verifies the checksums. */
export const CHECKSUMS_ONLY: Follower = {
  restore(_generation, chunks) {
    for (const chunk of chunks) void chunk;
  },
  apply() {},
};

/** A snapshot file being written: a header, numbered chunks, and a record that says it is whole. */
export class NewSnapshot {
  readonly #file: AtomicFile;
  readonly #salt: number;
  #chunks = 0;

  constructor(folder: StoreFolder, identity: Identity, generation: number) {
    const header = newHeader(identity, generation);
    this.#salt = header.salt;
    this.#file = new AtomicFile(folder.fs, folder.snapshot(generation));
    try {
      this.#file.append(encodeHeader('snapshot', header));
    } catch (error) {
      this.discard();
      throw error;
    }
  }

  write(chunk: Buffer): void {
    this.#append(Kind.chunk, chunk);
  }

  publish(): void {
    this.#append(Kind.end, NO_PAYLOAD);
    this.#file.publish();
  }

  discard(): void {
    this.#file.discard();
  }

  #append(kind: number, payload: Buffer): void {
    this.#file.append(frame({ kind, generation: this.#chunks++, synced: 0 }, payload, this.#salt));
  }
}

/** Gives a snapshot to the follower, and returns its size. Throws `Damage` unless it is whole. */
export function readSnapshot(
  folder: StoreFolder,
  identity: Identity,
  generation: number,
  follower: Follower,
  owner?: FileOwner,
): number {
  let file: DataFile;
  try {
    file = new DataFile(folder, 'snapshot', generation, { identity, owner });
  } catch (error) {
    throw damageIn(folder.snapshot(generation), 0, error);
  }
  try {
    return restoreSnapshot(file, follower);
  } finally {
    file.release();
  }
}

/** As `readSnapshot`, for one that is open. */
export function restoreSnapshot(file: DataFile, follower: Follower): number {
  const position = { file, offset: 0 };
  try {
    follower.restore(file.generation, chunksOf(file.file, file.header.salt, position), position);
    return position.offset;
  } catch (error) {
    throw damageIn(file.file.path, position.offset, error);
  }
}

/** Turns a failure to read a snapshot into `Damage`. Rethrows an error that does not mean damage. */
export function damageIn(path: string, offset: number, error: unknown): Damage {
  if (error instanceof Damage) return error;
  if (error instanceof Disagreement) return new Damage(path, 0, error.message, error);
  // An error without a code comes from decoding. Of those with a code, only `EIO`, a bad block, is damage.
  if ((codeOf(error) ?? 'EIO') !== 'EIO') throw error;
  return new Damage(
    path,
    Math.max(offset - HEAD_BYTES, 0),
    `cannot be read (${messageOf(error)})`,
    error,
  );
}

/**
 * Yields each chunk's payload, and sets `position` to its offset. At the end, `position` is the end of
 * the records.
 */
export function* chunksOf(
  file: File,
  salt: number,
  position: { offset: number },
): Generator<Buffer, void> {
  const records = new RecordReader(file, salt);
  for (let index = 0, offset = HEADER_BYTES; ; index++) {
    position.offset = offset + HEAD_BYTES;
    const record = records.at(offset);
    if (!isRecord(record, Kind.chunk, index) && !isRecord(record, Kind.end, index))
      throw new Damage(file.path, offset, 'has a damaged chunk');
    offset = record.end;
    if (record.kind === Kind.end) return void (position.offset = offset);
    yield record.payload;
  }
}
