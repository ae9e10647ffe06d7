import { checksum } from '../bytes/checksum.js';

// A record is a head, a payload and one closing byte:
//
//   0  checksum of bytes 4 to 24     12  generation (6 bytes)
//   4  checksum of the payload       18  synced (6 bytes)
//   8  length of the payload         24  kind
export const HEAD_BYTES = 25;
const KIND_AT = 24;

/** Not zero, so that an unfinished write into space that was filled with zeros never looks complete. */
const CLOSING_BYTE = 0x0a;
const MAX_PAYLOAD_BYTES = 2 ** 31 - 64;

/**
 * A journal holds a `mark`, `commit`s and, once it is finished, a `seal`. A snapshot or an index file
 * holds `chunk`s and an `end`.
 */
export const Kind = { commit: 1, seal: 2, mark: 3, chunk: 4, end: 5 } as const;

export interface Head {
  kind: number;
  /** In a snapshot, the number of chunks before this record. */
  generation: number;
  /** The highest generation that the writer knew to be synced. */
  synced: number;
}

export const NO_PAYLOAD = Buffer.alloc(0);

export function recordBytes(payloadBytes: number): number {
  return HEAD_BYTES + payloadBytes + 1;
}

/**
 * Builds a record, in `spare` if it fits there. The result may be longer than the record: see
 * `recordBytes`.
 */
export function frame(
  head: Head,
  payload: Buffer,
  salt: number,
  spare: Buffer = NO_PAYLOAD,
): Buffer {
  const size = recordBytes(payload.length);
  const bytes = size <= spare.length ? spare : Buffer.allocUnsafe(size);
  writeHead(bytes, head, payload, salt);
  bytes.set(payload, HEAD_BYTES);
  bytes[size - 1] = CLOSING_BYTE;
  return bytes;
}

/** As `frame`, but returns the head, the payload and the closing byte apart, to avoid copying the payload. */
export function frameInParts(head: Head, payload: Buffer, salt: number): Buffer[] {
  const bytes = Buffer.allocUnsafe(HEAD_BYTES);
  writeHead(bytes, head, payload, salt);
  return [bytes, payload, Buffer.of(CLOSING_BYTE)];
}

function writeHead(bytes: Buffer, head: Head, payload: Buffer, salt: number): void {
  put(bytes, 4, 4, checksum(payload, 0, payload.length, salt));
  put(bytes, 8, 4, payload.length);
  put(bytes, 12, 6, head.generation);
  put(bytes, 18, 6, head.synced);
  bytes[KIND_AT] = head.kind;
  put(bytes, 0, 4, checksum(bytes, 4, HEAD_BYTES, salt));
}

/** As `writeUIntLE`, without the checks of its arguments, which cost more than the writing. */
function put(bytes: Buffer, at: number, width: 4 | 6, value: number): void {
  for (let i = 0; i < 4; i++) bytes[at + i] = value >>> (8 * i);
  for (let i = 4; i < width; i++) bytes[at + i] = (value / 2 ** 32) >>> (8 * (i - 4));
}

/** The head at `at`, if one is there. It has a checksum of its own, so its length can be trusted. */
export function parseHead(
  bytes: Buffer,
  at: number,
  salt: number,
): (Head & { length: number }) | undefined {
  const kind = bytes[at + KIND_AT];
  if (!(kind >= Kind.commit && kind <= Kind.end)) return undefined;
  if (bytes.readUInt32LE(at) !== checksum(bytes, at + 4, at + HEAD_BYTES, salt)) return undefined;
  const length = bytes.readUInt32LE(at + 8);
  if (length > MAX_PAYLOAD_BYTES) return undefined;
  return {
    kind,
    length,
    generation: bytes.readUIntLE(at + 12, 6),
    synced: bytes.readUIntLE(at + 18, 6),
  };
}

/** The payload of the record at `at`, or undefined if it is damaged. The head must be valid. */
export function parsePayload(
  bytes: Buffer,
  at: number,
  length: number,
  salt: number,
): Buffer | undefined {
  const end = at + HEAD_BYTES + length;
  const payload = bytes.subarray(at + HEAD_BYTES, end);
  return isPayloadOf(bytes, at, payload, bytes[end], salt) ? payload : undefined;
}

/** Whether a payload matches the checksum in the head at `at`, and has the right closing byte. */
export function isPayloadOf(
  head: Buffer,
  at: number,
  payload: Buffer,
  closingByte: number,
  salt: number,
): boolean {
  return (
    closingByte === CLOSING_BYTE &&
    head.readUInt32LE(at + 4) === checksum(payload, 0, payload.length, salt)
  );
}
