import type { File } from '../disk/file.js';
import { NewFile } from '../disk/publish.js';
import { codeOf, messageOf } from '../errors.js';
import type { Follower } from './backend.js';
import { Damage, Disagreement } from './damage.js';
import type { Folder } from './folder.js';
import { encodeHeader, HEADER_BYTES, type Identity, newHeader, readHeader } from './header.js';
import { RecordReader } from './record-reader.js';
import { frame, Kind, NO_PAYLOAD } from './record.js';

/** Takes every payload on trust. */
export const CHECKSUMS_ONLY: Follower = {
  restore(_generation, chunks) {
    for (const chunk of chunks) void chunk;
  },
  apply() {},
};

/** A snapshot file being written: a header, numbered chunks, and a record that says it is whole. */
export class NewSnapshot {
  readonly #file: NewFile;
  readonly #salt: number;
  #chunks = 0;

  constructor(folder: Folder, identity: Identity, generation: number) {
    const header = newHeader(identity, generation);
    this.#salt = header.salt;
    this.#file = new NewFile(folder.fs, folder.snapshot(generation));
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
  folder: Folder,
  identity: Identity,
  generation: number,
  follower: Follower,
): number {
  const file = folder.open(folder.snapshot(generation), 'read');
  const position = { offset: 0 };
  try {
    const { salt } = readHeader(file, 'snapshot', generation, identity);
    follower.restore(generation, chunksOf(file, salt, position));
    return position.offset;
  } catch (error) {
    if (error instanceof Disagreement) throw new Damage(file.path, 0, error.message, error);
    // An error with a code is the system's or our own. Of those, only a bad block is damage.
    if (error instanceof Damage || (codeOf(error) ?? 'EIO') !== 'EIO') throw error;
    throw new Damage(file.path, position.offset, `cannot be read (${messageOf(error)})`, error);
  } finally {
    file.close();
  }
}

function* chunksOf(file: File, salt: number, position: { offset: number }): Generator<Buffer> {
  const records = new RecordReader(file, salt);
  position.offset = HEADER_BYTES;
  for (let index = 0; ; index++) {
    const record = records.at(position.offset);
    if (typeof record === 'string' || record.generation !== index || record.kind < Kind.chunk) {
      throw new Damage(file.path, position.offset, 'has a damaged chunk');
    }
    if (record.kind === Kind.chunk) yield record.payload;
    position.offset = record.end;
    if (record.kind === Kind.end) return;
  }
}
