import { fitsUtf8, HOLE } from '../codec/format.js';
import { Binary, type Cell, Container, Wrapped } from './node.js';
import { ValueTable } from './value-table.js';

// Estimates of a value's size: packed, for deciding when to compact, and on the heap, for the cache.

/** The shortest MessagePack array header, plus a tag. */
const HEAD_BYTES = 2;
/** The extra header of a value of a registered type, including its version. */
const TYPED_HEAD_BYTES = 4;

/** The size of a value when packed, accurate to a few bytes for each container. */
export function packedBytesOf(cell: Cell): number {
  if (typeof cell === 'string') return packedStringBytes(cell);
  if (typeof cell === 'number') return packedNumberBytes(cell);
  if (typeof cell === 'bigint') return HEAD_BYTES + packedStringBytes(cell.toString(16));
  if (cell instanceof Container) return packedContainerBytes(cell);
  if (cell instanceof Binary) return HEAD_BYTES + cell.bytes.length;
  if (cell instanceof Wrapped)
    return TYPED_HEAD_BYTES + packedBytesOf(cell.name) + packedBytesOf(cell.content.state);
  return cell === undefined ? HEAD_BYTES : 1;
}

function packedNumberBytes(value: number): number {
  if (value >>> 0 !== value) return (value | 0) !== value ? 9 : value >= -32 ? 1 : 5;
  return value < 0x80 ? 1 : value < 0x100 ? 2 : value < 0x10000 ? 3 : 5;
}

function packedStringBytes(text: string): number {
  if (isShortAscii(text)) return 1 + text.length;
  if (!fitsUtf8(text)) return 2 * HEAD_BYTES + 2 * text.length;
  const bytes = Buffer.byteLength(text);
  return bytes + (bytes < 32 ? 1 : bytes < 0x100 ? 2 : bytes < 0x10000 ? 3 : 5);
}

function isShortAscii(text: string): boolean {
  let bits = text.length < 32 ? 0 : 0x80;
  for (let i = 0; i < text.length && bits < 0x80; i++) bits |= text.charCodeAt(i);
  return bits < 0x80;
}

function packedContainerBytes(container: Container): number {
  const table = container instanceof ValueTable ? container : undefined;
  const fields = table?.untouchedFields();
  let total = HEAD_BYTES + (table?.type ? TYPED_HEAD_BYTES + packedBytesOf(table.type.name) : 0);
  if (fields !== undefined) return total + fields.length;
  const hasKeys = table !== undefined && !table.shape;
  for (let slot = container.firstSlot; slot < container.endSlot; slot++) {
    const cell = container.cellAt(slot);
    if (table && cell === HOLE) continue;
    total += packedBytesOf(cell) + (hasKeys ? packedBytesOf(table.keyAt(slot)) : 0);
  }
  return total;
}

/** An entry object, its bookkeeping in the cache, and its WeakRef. */
export const ENTRY_HEAP_BYTES = 350;
/** A node, and the live value that is usually made for it. */
const NODE_HEAP_BYTES = 320;
const MAP_HEAP_BYTES = 250;
const KEY_HEAP_BYTES = 40;

/** The approximate heap memory of a decoded value, including its slot in the parent. */
export function heapBytesOf(cell: Cell): number {
  if (typeof cell === 'string') return 24 + cell.length * (cell.length < 32 ? 1 : 2);
  if (typeof cell === 'bigint') return 24 + packedBytesOf(cell);
  if (cell instanceof Binary) return NODE_HEAP_BYTES + cell.bytes.length;
  if (cell instanceof Wrapped) return 2 * (NODE_HEAP_BYTES + heapBytesOf(cell.content.state));
  if (!(cell instanceof Container)) return typeof cell === 'number' && (cell | 0) !== cell ? 24 : 8;
  if (cell instanceof ValueTable && cell.isPacked) return NODE_HEAP_BYTES;
  const hasOwnKeys = cell instanceof ValueTable && !cell.shape;
  let total = NODE_HEAP_BYTES + (hasOwnKeys ? MAP_HEAP_BYTES : 0);
  for (let slot = cell.firstSlot; slot < cell.endSlot; slot++) {
    total += heapBytesOf(cell.cellAt(slot));
    if (hasOwnKeys) total += KEY_HEAP_BYTES + heapBytesOf(cell.keyAt(slot));
  }
  return total;
}
