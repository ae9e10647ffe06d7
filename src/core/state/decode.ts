import { messageOf, PerdureError } from '../../errors.js';
import { expectBinary } from '../codec/binary.js';
import { HOLE, MAX_DEPTH, MAX_ELEMENTS, Tag } from '../codec/format.js';
import {
  expect,
  readArray,
  readBytes,
  readPrimitive,
  readString,
  readVersion,
} from '../codec/reader.js';
import type { KnownShapes, Shape } from '../codec/shapes.js';
import { Binary, type Cell, type Value, Wrapped } from './node.js';
import type { TableKind } from './table.js';
import { ValueList } from './value-list.js';
import { ValueTable } from './value-table.js';

/**
 * Builds the nodes of a value from `wire`, the result of `unpack`. The value is nested `depth`
 * containers deep. `wire` must not be used afterwards.
 */
export function decode(wire: unknown, shapes: KnownShapes, depth: number): Value {
  if (typeof wire !== 'object' || wire === null) return readPrimitive(wire);
  if (!Array.isArray(wire)) return binary('Buffer', wire);
  const tag: unknown = wire[0];
  if (tag === Tag.undefined || tag === Tag.bigint || tag === Tag.utf16) return readPrimitive(wire);
  if (tag === Tag.binary) return binary(readString(wire[1]), wire[2]);
  expect(typeof tag === 'number' && depth < MAX_DEPTH, 'a tagged value within the depth limit');
  if (tag >= 0) {
    const shape = shapes.all[tag] as Shape | undefined;
    expect(shape !== undefined, 'a shape that has been defined');
    expect(wire.length === shape.keys.length + 1, 'a value for each key of the shape');
    const cells = new Array<Cell>(shape.keys.length);
    for (let i = 0; i < cells.length; i++) cells[i] = decode(wire[i + 1], shapes, depth + 1);
    return new ValueTable('object', shape, cells);
  }
  switch (tag) {
    case Tag.array:
      return list(wire, shapes, depth);
    case Tag.object:
      return table('object', wire, shapes, depth);
    case Tag.bareObject:
      return table('bare', wire, shapes, depth);
    case Tag.map:
      return table('map', wire, shapes, depth);
    case Tag.set:
      return table('set', wire, shapes, depth);
    case Tag.instance:
      return instance(wire, shapes, depth);
  }
  expect(tag === Tag.wrapped && wire.length === 4, 'a known tag');
  const state = decode(wire[3], shapes, depth + 1);
  return new Wrapped(readString(wire[1]), { version: readVersion(wire[2]), state });
}

function binary(className: string, wire: unknown): Binary {
  const view = readBytes(wire);
  expectBinary(className, view);
  return new Binary(className, Buffer.from(view));
}

function list(wire: unknown[], shapes: KnownShapes, depth: number): ValueList {
  expect(wire.length <= MAX_ELEMENTS + 1, 'an array within the size limit');
  const cells = new Array<Cell>(wire.length - 1);
  for (let i = 0; i < cells.length; i++) {
    const item = wire[i + 1];
    cells[i] = Array.isArray(item) && item.length === 0 ? HOLE : decode(item, shapes, depth + 1);
  }
  return new ValueList(cells);
}

function table(kind: TableKind, wire: unknown[], shapes: KnownShapes, depth: number): ValueTable {
  const step = kind === 'set' ? 1 : 2;
  const size = (wire.length - 1) / step;
  expect(Number.isInteger(size) && size <= MAX_ELEMENTS, 'whole entries within the size limit');
  const readKey = kind === 'map' || kind === 'set' ? readPrimitive : readString;
  const result = new ValueTable(kind);
  for (let i = 1; i < wire.length; i += step) {
    const value = kind === 'set' ? null : decode(wire[i + 1], shapes, depth + 1);
    result.fill(result.reserve(readKey(wire[i])), value);
  }
  expect(result.size === size, 'distinct keys');
  return result;
}

function instance(wire: unknown[], shapes: KnownShapes, depth: number): ValueTable {
  const [, name, version, hidden, content] = wire;
  const fields = readArray(content)[0] !== Tag.instance && decode(content, shapes, depth);
  expect(fields instanceof ValueTable && fields.kind === 'object', 'the fields of an instance');
  fields.type = {
    name: readString(name),
    version: readVersion(version),
    hidden: readArray(hidden).map(readString),
  };
  return fields;
}

/** The error for an entry whose bytes match their checksum but do not follow the format. */
export function malformed(error: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `A stored entry passes its checksum but is malformed (${messageOf(error)}). Delete or overwrite it.`,
    error,
  );
}
