import { fitsUtf8, HOLE } from '../codec/format.js';
import { Binary, type Cell, Container, Wrapped } from './node.js';
import { Table } from './table.js';
import { ValueTable } from './value-table.js';

const HEAD_BYTES = 6;

/** About the bytes that a value takes when it is written without shapes. */
export function weigh(cell: Cell): number {
  if (typeof cell === 'string') return weighString(cell);
  if (typeof cell === 'number') return (cell & 0x7f) === cell ? 1 : cell >>> 0 === cell ? 5 : 9;
  if (typeof cell === 'bigint') return HEAD_BYTES + cell.toString(16).length;
  if (cell instanceof Binary) return HEAD_BYTES + cell.className.length + cell.bytes.length;
  if (cell instanceof Wrapped) return HEAD_BYTES + weigh(cell.name) + weigh(cell.content.state);
  return cell instanceof Container ? weighContainer(cell) : 1;
}

function weighString(text: string): number {
  if (isShortAscii(text)) return 1 + text.length;
  if (!fitsUtf8(text)) return HEAD_BYTES + 2 * text.length;
  return Buffer.byteLength(text) + (text.length < 32 ? 1 : 5);
}

function isShortAscii(text: string): boolean {
  let bits = text.length < 32 ? 0 : 0x80;
  for (let i = 0; i < text.length && bits < 0x80; i++) bits |= text.charCodeAt(i);
  return bits < 0x80;
}

function weighContainer(container: Container): number {
  const table = container instanceof Table ? container : undefined;
  let total = HEAD_BYTES + (table?.type ? HEAD_BYTES + weigh(table.type.name) : 0);
  for (let slot = container.firstSlot; slot < container.endSlot; slot++) {
    const cell = container.cellAt(slot);
    if (!table) total += weigh(cell);
    else if (cell !== HOLE) total += weigh(table.keyAt(slot)) + weigh(cell);
  }
  return total;
}

/** An entry, its place in the cache, and its WeakRef. */
export const ENTRY_HEAP_BYTES = 350;
/** A node, and the live value that it is read for. */
const NODE_HEAP_BYTES = 290;
const MAP_HEAP_BYTES = 250;
const KEY_HEAP_BYTES = 40;

/** About how much of the heap a decoded value takes, with its slot. */
export function heapBytesOf(cell: Cell): number {
  if (typeof cell === 'string') return 24 + cell.length * (cell.length < 32 ? 1 : 2);
  if (typeof cell === 'bigint') return 24 + weigh(cell);
  if (cell instanceof Binary) return NODE_HEAP_BYTES + cell.bytes.length;
  if (cell instanceof Wrapped) return 2 * (NODE_HEAP_BYTES + heapBytesOf(cell.content.state));
  if (!(cell instanceof Container)) return typeof cell === 'number' && (cell | 0) !== cell ? 24 : 8;
  if (cell instanceof ValueTable && cell.isPacked) return NODE_HEAP_BYTES;
  const hasOwnKeys = cell instanceof ValueTable && !cell.hasShape;
  let total = NODE_HEAP_BYTES + (hasOwnKeys ? MAP_HEAP_BYTES : 0);
  for (let slot = cell.firstSlot; slot < cell.endSlot; slot++) {
    total += heapBytesOf(cell.cellAt(slot));
    if (hasOwnKeys) total += KEY_HEAP_BYTES + heapBytesOf(cell.keyAt(slot));
  }
  return total;
}
