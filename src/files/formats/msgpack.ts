import { C1 as NEVER_USED, Unpackr } from 'msgpackr/unpack-no-eval';
import { withEncoder } from '../../core/codec/encoder.js';
import { MAX_DEPTH } from '../../core/codec/format.js';
import { globalTypes } from '../../core/codec/register.js';
import { ATTACHMENT_TYPE } from '../../core/state/attachment-reference.js';
import { referencesIn } from '../../core/state/find-attachments.js';
import type { Value } from '../../core/state/node.js';
import { plain } from '../../core/state/plain.js';
import type { Format } from './format.js';
import { cannotHold, setField, tooDeep } from './plain-data.js';
import { asPlainMsgpack } from './plain-msgpack.js';
import { packForFile, unpackNodes } from './store-encoding.js';

/**
 * A value that plain MessagePack would change is written in the store's encoding. That encoding gives
 * arrays a meaning of its own, so it is wrapped in an extension. The head is the byte for `ext 32`, a
 * length of four bytes, and perdure's extension type.
 */
const [EXT_32, PERDURE_EXTENSION, HEAD_BYTES] = [0xc9, 0x50, 6];

export const msgpackFormat: Format = {
  extensions: ['msgpack'],
  encode: (value, { path, types = globalTypes }) =>
    withEncoder((encoder) => {
      const body = packForFile(encoder, value, types, path);
      const ordinary = asPlainMsgpack(body);
      if (ordinary) return ordinary;
      const mayRefer = !types.named(ATTACHMENT_TYPE) && body.includes(ATTACHMENT_TYPE);
      if (mayRefer && referencesIn(unpackNodes(body)).length > 0) {
        throw cannotHold(
          path,
          [],
          'it has an attachment, whose file would stay behind. Load that first',
        );
      }
      const head = Buffer.from([EXT_32, 0, 0, 0, 0, PERDURE_EXTENSION]);
      head.writeUInt32BE(body.length, 1);
      return Buffer.concat([head, body]);
    }),
  decode(bytes, { path, types = globalTypes }) {
    if (bytes.length === 0) throw new Error('the file is empty.');
    return isStoreEncoded(bytes)
      ? plain(storedValueIn(bytes), types)
      : readPlainMsgpack(bytes, path);
  },
};

/** Whether a file holds the store's encoding, and not plain MessagePack. */
export function isStoreEncoded(bytes: Buffer): boolean {
  return bytes[0] === EXT_32 && bytes[HEAD_BYTES - 1] === PERDURE_EXTENSION;
}

/** The nodes in a file that holds the store's encoding. It needs no registered types. */
export function storedValueIn(bytes: Buffer): Value {
  if (bytes.readUInt32BE(1) !== bytes.length - HEAD_BYTES) {
    throw new Error('the file is cut short, or has bytes after its value.');
  }
  return unpackNodes(bytes.subarray(HEAD_BYTES));
}

/** A map whose keys are all strings becomes an object. */
function readPlainMsgpack(bytes: Buffer, path: string): unknown {
  let mayBeReplaced: boolean | undefined;
  const convert = (value: unknown, depth: number): unknown => {
    if (value === NEVER_USED)
      throw new Error('it has the byte 0xc1, which MessagePack never uses.');
    if (typeof value === 'string' && value.includes('\ufffd')) {
      if ((mayBeReplaced ??= !bytes.includes('\ufffd')))
        throw new Error('a string in it is not UTF-8. Write bytes with the bin type.');
    }
    if (typeof value === 'bigint' && Number.isSafeInteger(Number(value))) return Number(value);
    if (!Array.isArray(value) && !(value instanceof Map)) return value;
    if (depth >= MAX_DEPTH) throw tooDeep(path);
    if (Array.isArray(value)) return value.map((element) => convert(element, depth + 1));
    const entries = [...value].map((pair) => pair.map((part) => convert(part, depth + 1)));
    if (entries.some(([key]) => typeof key !== 'string')) {
      return new Map(entries.map(([key, child]) => [key, child]));
    }
    const object = {};
    for (const [key, child] of entries) setField(object, String(key), child);
    return object;
  };
  const options = { useRecords: false, mapsAsObjects: false, structuredClone: false };
  return convert(new Unpackr({ ...options, copyBuffers: true }).unpack(bytes), 0);
}
