import { isatty } from 'node:tty';
import { ignoreErrors } from '../errors.js';
import { writeTo } from './streams.js';

// The progress bar is redrawn by calls of `advance`. The bar of @clack/prompts is unsuitable: it is
// drawn by a timer, which never fires during synchronous work. It also takes over the standard input,
// and exits with 0 on Ctrl-C.

/** No bar is shown for work that takes less time than this. */
const DELAY_MS = 300;
const REDRAW_MS = 100;
const BAR_COLUMNS = 30;
const ERASE_LINE = '\r\x1b[K';

const isShown = isatty(2) && process.env.TERM !== 'dumb';
const isSharedWithResults = isatty(1);
let task: { label: string; total: number; done: number } | undefined;
let nextDrawAt = 0;
let isDrawn = false;

export function barOf(share: number): string {
  const bar = '#'.repeat(Math.floor(share * BAR_COLUMNS)).padEnd(BAR_COLUMNS, '-');
  return `[${bar}] ${Math.floor(share * 100)}%`;
}

/** Starts a phase of the work. `total` is in the unit of `advance`, or 0 if it is not known. */
export function beginProgress(label: string, total: number): void {
  if (!isShown) return;
  if (!task) nextDrawAt = performance.now() + DELAY_MS;
  task = { label, total, done: 0 };
}

export function advance(amount: number): void {
  if (!task) return;
  task.done += amount;
  if (performance.now() < nextDrawAt) return;
  nextDrawAt = performance.now() + REDRAW_MS;
  const { label, total, done } = task;
  // The total is an estimate, so the bar stops at 99%. It is erased when the work is done.
  const share = Math.min(done / total, 0.99);
  const text =
    total > 0 ? `${label} ${barOf(share)}` : `${label} ${(done / 2 ** 20).toFixed(1)} MiB`;
  // A line that wraps could not be erased.
  ignoreErrors(() => writeTo(2, ERASE_LINE + text.slice(0, (process.stderr.columns || 80) - 1)));
  isDrawn = true;
}

/** Erases the bar if text that is written to `fd` would land on its line. */
export function clearProgress(fd: 1 | 2): void {
  if (!isDrawn || (fd === 1 && !isSharedWithResults)) return;
  isDrawn = false;
  ignoreErrors(() => writeTo(2, ERASE_LINE));
}

export function endProgress(): void {
  task = undefined;
  clearProgress(2);
}

process.on('exit', endProgress);
