// The leaves of a tree: which file each kind of value is written to, and how that file is read, even
// after an edit by hand. A leaf's kind is called `as`, like the field of the listing that records it.
import { binaryFrom } from '../../core/codec/binary.js';
import { HOLE, MAX_ELEMENTS } from '../../core/codec/format.js';
import { expect } from '../../core/codec/reader.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { List } from '../../core/state/list.js';
import { Binary, Node, type Value, Wrapped } from '../../core/state/node.js';
import { Table } from '../../core/state/table.js';
import { invalid, messageOf, PerdureError, quote } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import type { Json } from '../formats/json.js';
import { isTypedArrayName, type NpyArray, npyHeader } from '../formats/npy.js';
import { readPrimitive, spellPrimitive, tagOf } from '../formats/primitives.js';
import { decodeFile, describeFile } from '../formats/registry.js';
import { parseExactDate } from '../formats/scalar-text.js';
import { badFile, NO_OPTIONS, textWithLfOf } from '../formats/text.js';
import { readListed } from './listing.js';

/** An array of primitives with at least this many elements is saved as one file. */
const LONG_ARRAY = 16;

/** The kinds of leaf that are JSON files. After an edit by hand, they may hold any JSON. */
export const JSON_LEAVES = ['json', 'array', 'Set'];

/** Whether a file of this kind can hold a container, and so must be read to know its keys. */
export const mayHaveKeys = (as: string) => as === 'format' || JSON_LEAVES.includes(as);

export interface Leaf {
  extension: string;
  as: string;
  size?: number;
  parts: Iterable<Uint8Array>;
}

function textLeaf(extension: string, as: string, text: string): Leaf {
  return { extension, as, parts: [Buffer.from(`${text}\n`)] };
}

function listLeaf(as: string, cells: readonly unknown[]): Leaf {
  const lines: string[] = [];
  for (let at = 0; at < cells.length; at++) {
    const [start, cell] = [at, cells[at]];
    while (cell === HOLE && cells[at + 1] === HOLE) at++;
    // The caller has checked that no cell is a node.
    const json = cell === HOLE ? { $holes: at + 1 - start } : spellPrimitive(cell as string);
    lines.push(`\n  ${JSON.stringify(json)}`);
  }
  return { ...textLeaf('json', as, `[${lines.join(',')}\n]`), size: cells.length };
}

/** The file for a value. Undefined if it needs a folder, or is a wrapped type other than `Date`. */
export function leafOf(value: Value): Leaf | undefined {
  // An editor would not keep a carriage return or a byte-order mark, and UTF-8 has no lone surrogates.
  if (typeof value === 'string' && !/[\r\0\p{Cs}]|^\ufeff/u.test(value)) {
    return textLeaf('txt', 'string', value);
  }
  if (!(value instanceof Node))
    return textLeaf('json', 'json', JSON.stringify(spellPrimitive(value)));
  if (value instanceof Binary) {
    const { className: as, bytes } = value;
    if (!isTypedArrayName(as)) return { extension: 'bin', as, parts: [bytes] };
    return { extension: 'npy', as, parts: [npyHeader(as, bytes.length), bytes] };
  }
  if (value instanceof Wrapped && value.name === '$Date') {
    const text: string | null = new Date(Number(value.content.state)).toJSON();
    return textLeaf('txt', 'Date', text ?? 'Invalid Date');
  }
  if (value instanceof Table && value.kind === 'set') return listLeaf('Set', value.presentKeys());
  const isLong = value instanceof List && value.size >= LONG_ARRAY;
  if (isLong && !value.cells().some((cell) => cell instanceof Node)) {
    return listLeaf('array', value.cells());
  }
  return undefined;
}

export function readLeaf(path: string, as: string, bytes: Buffer, types?: TypeRegistry): unknown {
  if (as === 'format') return decodeFile(path, bytes, { ...NO_OPTIONS, types });
  if (as === 'string') return textWithLfOf(bytes, path).replace(/\n$/, '');
  if (as === 'Date') return readDate(textWithLfOf(bytes, path).trim(), path);
  if (['Buffer', 'ArrayBuffer', 'DataView'].includes(as)) return binaryFrom(as, bytes);
  if (isTypedArrayName(as)) {
    const array = decodeFile(path, bytes, { format: 'npy' }) as NpyArray;
    const { data, shape } = array;
    if (shape.length !== 1) return array;
    const isClamped = as === 'Uint8ClampedArray' && data instanceof Uint8Array;
    return isClamped ? new Uint8ClampedArray(data.buffer) : data;
  }
  if (!JSON_LEAVES.includes(as)) {
    const problem = `Cannot read ${path}: expected a known "as" in its listing, not ${quote(as)}.`;
    throw invalid(problem);
  }
  const json = decodeFile(path, bytes, { ...NO_OPTIONS, format: 'json' }) as Json;
  try {
    if (!Array.isArray(json)) return readElement(json);
    return as === 'Set' ? new Set(json.map(readElement)) : readArray(json);
  } catch (error) {
    throw new PerdureError('PERDURE_INVALID', `Cannot read ${path}: ${messageOf(error)}.`, error);
  }
}

/** Throws if a leaf does not parse. It reads only the header of a typed array, and skips other binary files. */
export function checkLeaf(fs: FileSystem, path: string, as: string): void {
  if (isTypedArrayName(as)) describeFile(fs, path, { format: 'npy' });
  else if (as === 'string' || as === 'Date' || /\.(json|ya?ml|toml|ini)$/.test(path))
    readLeaf(path, as, readListed(fs, path));
}

/** Reads a tagged primitive. Any other JSON, which a user may have typed in, is returned as it is. */
function readElement(json: Json): unknown {
  const isTagged = ['$undefined', '$number', '$bigint'].includes(tagOf(json)?.[0] ?? '');
  return isTagged ? readPrimitive(json) : json;
}

function readArray(elements: Json[]): unknown[] {
  const array: unknown[] = [];
  for (const element of elements) {
    const [tag, count] = tagOf(element) ?? [];
    if (tag !== '$holes') array.push(readElement(element));
    else {
      const fits = typeof count === 'number' && count > 0 && array.length + count <= MAX_ELEMENTS;
      expect(fits, 'a count of holes within the size limit');
      array.length += count;
    }
  }
  return array;
}

function readDate(text: string, path: string): Date {
  const date = text === 'Invalid Date' ? new Date(NaN) : parseExactDate(text);
  if (date) return date;
  const problem = `${quote(text)} is not a date such as 2030-12-31 or 2030-12-31T23:59:00Z.`;
  throw badFile({ path, line: 1 }, problem);
}
