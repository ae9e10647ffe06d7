// NumPy's format: a signature, a version, the header's length, a Python dict as text, and the data.
import { binaryFrom, bytesOf } from '../../core/codec/binary.js';
import { isPlainObject } from '../../core/codec/plain-object.js';
import { PerdureError, quote } from '../../errors.js';
import type { Format } from './format.js';
import { cannotHold, nameOf, plainIfLive } from './plain-data.js';

const SIGNATURE = '\x93NUMPY';
const MAX_HEADER_BYTES = 10_000;
const MAX_DIMENSIONS = 64;
const ALIGNMENT = 64;

/** NumPy's name for the elements of each class. The digit is their size. */
const DTYPES = new Map(
  Object.entries({
    Int8Array: 'i1',
    Uint8Array: 'u1',
    Uint8ClampedArray: 'u1',
    Int16Array: 'i2',
    Uint16Array: 'u2',
    Int32Array: 'i4',
    Uint32Array: 'u4',
    BigInt64Array: 'i8',
    BigUint64Array: 'u8',
    Float16Array: 'f2',
    Float32Array: 'f4',
    Float64Array: 'f8',
  }),
);

/** What a `.npy` file holds: the elements in row-major order, and the length of each dimension. */
export interface NpyArray<Data extends ArrayBufferView = NodeJS.TypedArray> {
  data: Data;
  shape: number[];
}

interface NpyHeader {
  className: string;
  dtype: string;
  width: number;
  isFortran: boolean;
  shape: number[];
  dataStart: number;
}

const product = (shape: number[]) => shape.reduce((count, length) => count * length, 1);

export function isTypedArrayName(className: string): boolean {
  return DTYPES.has(className);
}

/** The header for a typed array's little-endian elements. By default the array has one dimension. */
export function npyHeader(className: string, byteLength: number, shape?: number[]): Buffer {
  const dtype = DTYPES.get(className) ?? '';
  shape ??= [byteLength / Number(dtype[1])];
  const tuple = shape.length === 1 ? `${shape[0]},` : shape.join(', ');
  const descr = (dtype[1] === '1' ? '|' : '<') + dtype;
  const text = `${SIGNATURE}\x01\0\0\0{'descr': '${descr}', 'fortran_order': False, 'shape': (${tuple}), }`;
  const length = Math.ceil((text.length + 1) / ALIGNMENT) * ALIGNMENT;
  const header = Buffer.from(`${text.padEnd(length - 1)}\n`, 'latin1');
  header.writeUInt16LE(length - 10, 8);
  return header;
}

/** Checks all that the header claims against the file's size, before anything is allocated. */
function readHeader(start: Buffer, size: number, path: string): NpyHeader {
  if (start.length < 12 || start.toString('latin1', 0, 6) !== SIGNATURE) {
    throw new Error('it does not start as a NumPy array does. Write it with numpy.save.');
  }
  if (start[6] < 1 || start[6] > 3) throw new Error(`version ${start[6]} of .npy is not known.`);
  const [at, length] = start[6] === 1 ? [10, start.readUInt16LE(8)] : [12, start.readUInt32LE(8)];
  if (length > MAX_HEADER_BYTES) {
    const problem = `${path}: a .npy header takes at most ${MAX_HEADER_BYTES} bytes, and this one claims ${length}. Save a plain array of numbers.`;
    throw new PerdureError('PERDURE_LIMIT', problem);
  }
  const text = start.toString('latin1', at, at + length).replaceAll('"', "'");
  const dtype = /'descr':\s*(?:'([^']*)'|\[)/.exec(text);
  const order = /'fortran_order':\s*(True|False)/.exec(text)?.[1];
  const lengths = /'shape':\s*\(([\d\sL,]*)\)/.exec(text)?.[1];
  if (!dtype || !order || lengths === undefined) throw new Error('its header is damaged.');
  const code = /^[<>|]([a-z]\d)$/.exec(dtype[1] ?? '')?.[1].replace('b1', 'u1');
  const className = [...DTYPES].find(([, each]) => each === code)?.[0];
  if (!code || !className) {
    const what = dtype[1] === undefined ? 'records' : `the dtype ${quote(dtype[1])}`;
    throw new Error(`no typed array holds ${what}. Save it as integers or floats, with astype.`);
  }
  const shape = lengths.match(/\d+/g)?.map(Number) ?? [];
  const [width, dataStart] = [Number(code[1]), at + length];
  if (!isShape(shape) || product(shape) * width !== size - dataStart) {
    throw new Error(
      `its shape ${quote(shape)} does not fit its ${Math.max(0, size - dataStart)} bytes of data. It is cut short, damaged, or holds several arrays.`,
    );
  }
  return { className, dtype: dtype[1], width, isFortran: order === 'True', shape, dataStart };
}

function isShape(shape: unknown): shape is number[] {
  if (!Array.isArray(shape) || shape.length > MAX_DIMENSIONS) return false;
  return Array.from(shape).every((length) => Number.isSafeInteger(length) && length >= 0);
}

function toRowMajor(source: Buffer, { shape, width }: NpyHeader): Buffer {
  const target = Buffer.allocUnsafe(source.length);
  const strides = shape.map((_, axis) => width * product(shape.slice(0, axis)));
  const index = shape.map(() => 0);
  for (let to = 0, from = 0; to < target.length;) {
    for (let byte = 0; byte < width; byte++) target[to++] = source[from + byte];
    for (let axis = shape.length - 1; axis >= 0; axis--) {
      from += strides[axis];
      if (++index[axis] < shape[axis]) break;
      from -= strides[axis] * shape[axis];
      index[axis] = 0;
    }
  }
  return target;
}

export const npyFormat: Format = {
  extensions: ['npy'],
  encode(given, { path }) {
    const value = plainIfLive(given);
    const fields = isPlainObject(value) ? value : { data: value };
    const { data: live, shape: liveShape, ...others } = fields;
    const data = plainIfLive(live);
    const className = String(Reflect.get(Object(data) as object, Symbol.toStringTag));
    const bytes = DTYPES.has(className) && bytesOf(className, data as object);
    if (!bytes || Object.keys(others).length > 0) {
      const reason = `.npy holds a typed array such as a Float64Array, or exactly { data, shape } with one, and this is ${nameOf(value)}`;
      throw cannotHold(path, [], reason);
    }
    const count = bytes.length / Number(DTYPES.get(className)?.[1]);
    const shape = plainIfLive(liveShape) ?? [count];
    if (!isShape(shape) || product(shape) !== count) {
      const reason = `give at most ${MAX_DIMENSIONS} whole numbers whose product is ${count}, the length of data`;
      throw cannotHold(path, ['shape'], reason);
    }
    return Buffer.concat([npyHeader(className, bytes.length, shape), bytes]);
  },
  decode(bytes, { path }) {
    const header = readHeader(bytes, bytes.length, path);
    const { className, dtype, width, shape } = header;
    let data = bytes.subarray(header.dataStart);
    if (header.isFortran) data = toRowMajor(data, header);
    if (dtype.startsWith('>') && width > 1) {
      data = Buffer.from(data)[width === 2 ? 'swap16' : width === 4 ? 'swap32' : 'swap64']();
    }
    if (!(className in globalThis)) {
      throw new Error(`Node ${process.version} has no ${className}. Save it as float32.`);
    }
    return { data: binaryFrom(className, data), shape };
  },
  describe(file, { path }) {
    const header = readHeader(file.read(12 + MAX_HEADER_BYTES), file.size, path);
    return { type: header.className, shape: header.shape };
  },
};
