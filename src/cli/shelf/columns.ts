// Lays a table out for a terminal.
import { escapeControls } from '../output.js';

const GAP = '  ';
const WIDE =
  /\p{Emoji_Presentation}|\ufe0f|[\u1100-\u115f\u2e80-\ua4cf\uac00-\ud7a3\uf900-\ufaff\ufe30-\ufe6f\uff00-\uff60\uffe0-\uffe6\u{20000}-\u{3fffd}]/u;
const NUMBER = /^(-?[\d.]+(e[+-]?\d+)?|NaN|NA|-?Infinity)?$/;

const segmenter = new Intl.Segmenter();

/** How many of a terminal's columns a text takes. */
function widthOf(text: string): number {
  if (/^[ -~]*$/.test(text)) return text.length;
  let width = 0;
  for (const { segment } of segmenter.segment(text)) width += WIDE.test(segment) ? 2 : 1;
  return width;
}

/** Pads a column's heading and cells to one width. Numbers are aligned to the right. */
function padded(column: string[], mostWidth: number): string[] {
  const cells = column.map(escapeControls);
  const isNumeric = cells.slice(1).every((cell) => NUMBER.test(cell));
  // The width is capped, so that one long cell does not make every line wrap.
  const width = cells.reduce((most, cell) => Math.min(Math.max(most, widthOf(cell)), mostWidth), 0);
  return cells.map((cell) => {
    const space = ' '.repeat(Math.max(width - widthOf(cell), 0));
    return isNumeric ? space + cell : cell + space;
  });
}

/**
 * Lays out columns of text, each with its heading first. Nothing is cut off: columns that do not
 * fit go into further blocks below, and the rows are then numbered.
 */
export function alignedLines(columns: string[][], screenWidth: number): string[] {
  const numbers = padded(
    columns[0].map((_, row) => (row > 0 ? String(row) : '')),
    Infinity,
  );
  const room = screenWidth - numbers[0].length - GAP.length;
  const all = columns.map((column) => padded(column, room));
  const fits = (block: string[][], width: number) =>
    widthOf(block.map(([heading]) => heading).join(GAP)) <= width;
  const linesOf = (block: string[][]) =>
    numbers.map((_, row) =>
      block
        .map((column) => column[row])
        .join(GAP)
        .trimEnd(),
    );
  if (fits(all, screenWidth)) return linesOf(all);
  const blocks: string[][][] = [];
  for (const column of all) {
    const last = blocks.at(-1);
    if (last && fits([...last, column], room)) last.push(column);
    else blocks.push([column]);
  }
  return blocks.flatMap((block) => ['', ...linesOf([numbers, ...block])]).slice(1);
}
