import { fitsUtf8, HOLE } from '../codec/format.js';
import { Entry } from './entry.js';
import { Binary, type Cell, Container, Wrapped } from './node.js';
import { Table } from './table.js';

const HEAD_BYTES = 6;

/** About the bytes that a value takes when it is written without shapes. */
export function weigh(cell: Cell): number {
  if (typeof cell === 'string') return weighString(cell);
  if (typeof cell === 'number') return (cell & 0x7f) === cell ? 1 : cell >>> 0 === cell ? 5 : 9;
  if (typeof cell === 'bigint') return HEAD_BYTES + cell.toString(16).length;
  if (cell instanceof Entry) return cell.size;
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
  for (let slot = container.firstSlot; slot < container.cells.length; slot++) {
    const cell = container.cells[slot];
    if (!table) total += weigh(cell);
    else if (cell !== HOLE) total += weigh(table.keys[slot]) + weigh(cell);
  }
  return total;
}
