// The 64 bytes at the start of each of a store's files. docs/reference/store-format.md has the layout.
import { crc32 } from 'node:zlib';
import { PerdureError } from '../../errors.js';
import { Damage } from '../damage.js';
import type { File } from '../disk/file.js';
import type { Locking } from '../disk/locking.js';
import { randomBytes } from '../disk/paths.js';

export const HEADER_BYTES = 64;
const FORMAT_VERSION = 1;

const MAGIC = {
  identity: 'PERDUREI',
  journal: 'PERDUREJ',
  snapshot: 'PERDURES',
  index: 'PERDUREX',
};
const LOCKFILE_FLAG = 1;
export const SALT_AT = 40;
const CHECKSUM_AT = 60;

export type FileKind = keyof typeof MAGIC;

/** What all files of one store have in common. */
export interface Identity {
  /** 16 random bytes, in hexadecimal. */
  id: string;
  locking: Locking;
}

export interface FileHeader extends Identity {
  /** A journal's first generation, or a snapshot's generation. */
  generation: number;
  /**
   * The initial value of every record's checksums, so that another file's records are not valid in
   * this one.
   */
  salt: number;
}

export function newIdentity(locking: Locking): Identity {
  return { id: randomBytes(16).toString('hex'), locking };
}

export function newHeader(identity: Identity, generation: number): FileHeader {
  return {
    id: identity.id,
    locking: identity.locking,
    generation,
    salt: randomBytes(4).readUInt32LE(),
  };
}

export function encodeHeader(kind: FileKind, header: FileHeader): Buffer {
  const bytes = Buffer.alloc(HEADER_BYTES);
  bytes.write(MAGIC[kind], 0, 'latin1');
  bytes.writeUInt32LE(FORMAT_VERSION, 8);
  bytes.writeUInt32LE(header.locking === 'lockfile' ? LOCKFILE_FLAG : 0, 12);
  bytes.write(header.id, 16, 'hex');
  bytes.writeUIntLE(header.generation, 32, 6);
  bytes.writeUInt32LE(header.salt, SALT_AT);
  bytes.writeUInt32LE(crc32(bytes.subarray(0, CHECKSUM_AT)), CHECKSUM_AT);
  return bytes;
}

/** Throws `Damage` for a header that is not the expected one, and `PERDURE_NEWER_FORMAT`. */
export function readHeader(
  file: File,
  kind: FileKind,
  generation: number,
  identity?: Identity,
): FileHeader {
  const bytes = Buffer.alloc(HEADER_BYTES);
  const isWhole =
    file.read(bytes, 0) === HEADER_BYTES &&
    bytes.toString('latin1', 0, 8) === MAGIC[kind] &&
    bytes.readUInt32LE(CHECKSUM_AT) === crc32(bytes.subarray(0, CHECKSUM_AT));
  if (!isWhole) throw new Damage(file.path, 0, 'has a damaged header');
  const version = bytes.readUInt32LE(8);
  const flags = bytes.readUInt32LE(12);
  if (version > FORMAT_VERSION || flags > LOCKFILE_FLAG) {
    const news =
      version > FORMAT_VERSION
        ? `it has format ${version}, and this one reads format ${FORMAT_VERSION}`
        : `it uses a feature that this one lacks (flags ${flags})`;
    throw new PerdureError(
      'PERDURE_NEWER_FORMAT',
      `${file.path} was written by a newer perdure: ${news}. Nothing was changed: upgrade perdure to open it.`,
    );
  }
  const header: FileHeader = {
    id: bytes.toString('hex', 16, 32),
    locking: flags === LOCKFILE_FLAG ? 'lockfile' : 'flock',
    generation: bytes.readUIntLE(32, 6),
    salt: bytes.readUInt32LE(SALT_AT),
  };
  if (identity && header.id !== identity.id)
    throw new Damage(file.path, 16, "has another store's id");
  if (header.generation !== generation)
    throw new Damage(file.path, 32, 'has another generation than its name');
  return header;
}
