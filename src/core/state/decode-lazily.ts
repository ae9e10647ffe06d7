import { HOLE, MAX_DEPTH, MAX_ELEMENTS, type Packed, Tag } from '../codec/format.js';
import { expect, unpack } from '../codec/reader.js';
import type { Shape } from '../codec/shapes.js';
import { decode } from './decode.js';
import type { Cell, Value } from './node.js';
import { arrayLength, firstElement, primitiveAt, skip } from './packed.js';
import { ValueList } from './value-list.js';
import { ValueTable } from './value-table.js';

// Most reads need only a few fields of an object. So an object that has a shape stays packed, and
// each field is decoded when it is read. That avoids creating, and collecting, most nodes.
//
// This file, `decode.ts`, `value-table.ts` and `size-estimates.ts` import each other because the
// data is recursive: decoding makes a table, and the table later decodes and measures its fields.

/** Decodes the value at offset `at`, which is nested `depth` containers deep. */
export function decodeAt(
  packed: Packed,
  at: number,
  shapes: readonly Shape[],
  depth: number,
): Value {
  const length = arrayLength(packed, at);
  const start = length > 0 ? firstElement(packed, at) : at;
  const first = primitiveAt(packed, start);
  if (length < 0 && first !== HOLE) return first;
  if (length > 0 && typeof first === 'number' && depth < MAX_DEPTH) {
    const content = skip(packed, start, 1);
    const shape = first >= 0 ? (shapes[first] as Shape | undefined) : undefined;
    if (shape?.keys.length === length - 1) return ValueTable.packed(shape, packed, content, shapes);
    if (first === Tag.array && length <= Math.min(MAX_ELEMENTS + 1, packed.length))
      return new ValueList(elements(packed, content, length - 1, shapes, depth + 1));
    if (first === Tag.object && length % 2 === 1 && length <= LARGEST_OBJECT)
      return object(packed, content, (length - 1) / 2, shapes, depth + 1);
  }
  return decode(unpack(packed.slice(at, skip(packed, at, 1))), { all: shapes }, depth);
}

/**
 * The array length of an object with 64 keys: a tag, then keys and values. A bigger object without
 * a shape is used as a dictionary, and `decode` reads that faster.
 */
const LARGEST_OBJECT = 129;
const EMPTY_ARRAY = 0x90;

function elements(
  packed: Packed,
  at: number,
  count: number,
  shapes: readonly Shape[],
  depth: number,
) {
  const cells = new Array<Cell>(count);
  for (let i = 0; i < count; i++) {
    cells[i] = packed.charCodeAt(at) === EMPTY_ARRAY ? HOLE : decodeAt(packed, at, shapes, depth);
    at = skip(packed, at, 1);
  }
  return cells;
}

function object(packed: Packed, at: number, size: number, shapes: readonly Shape[], depth: number) {
  const table = new ValueTable('object');
  for (let i = 0; i < size; i++) {
    const key = decodeAt(packed, at, shapes, depth);
    expect(typeof key === 'string' && table.slotOf(key) < 0, 'distinct keys that are strings');
    at = skip(packed, at, 1);
    table.fill(table.reserve(key), decodeAt(packed, at, shapes, depth));
    at = skip(packed, at, 1);
  }
  return table;
}
