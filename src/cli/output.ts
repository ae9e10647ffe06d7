// All that the commands print. Results are buffered, and control characters are escaped.
import { codeOf, ignoreErrors, messageOf } from '../errors.js';
import { escapeControls } from '../files/formats/display.js';
import { Exit } from './exit.js';
import { clearProgress } from './progress.js';
import { writeTo } from './streams.js';

const BUFFER_CHARACTERS = 64 << 10;
/**
 * The error codes of a write whose reader has gone: for a pipe, a socket, a socket on macOS, and a
 * pipe on Windows.
 */
const READER_GONE = ['EPIPE', 'ECONNRESET', 'ENOTCONN', 'EOF'];

export { escapeControls, formatByteSize } from '../files/formats/display.js';

export const output = { isJson: false };
let pending = '';

/** Prints one line of a result. Line breaks and other control characters in it are escaped. */
export function print(line: string): void {
  pending += `${escapeControls(line)}\n`;
  if (pending.length >= BUFFER_CHARACTERS) flush();
}

/** Prints `result` with `--json`, and otherwise `lines`. */
export function printResult(result: object, lines: string[]): void {
  // Set first, so that the command counts as done even if the reader has closed the pipe.
  process.exitCode ??= Exit.done;
  for (const line of output.isJson ? [JSON.stringify(result)] : lines) print(line);
}

/** Prints a line that is not part of the result, after any results that are still buffered. */
export function printToStderr(line: string): void {
  flush();
  printText(`${escapeControls(line)}\n`, 2);
}

export function printWarning({ code, message }: { code: string; message: string }): void {
  const json = JSON.stringify({ warning: { code, message } });
  printToStderr(output.isJson ? json : `warning: ${message}`);
}

export function printError(error: unknown): void {
  const [code, message] = [codeOf(error) ?? null, messageOf(error)];
  printToStderr(output.isJson ? JSON.stringify({ error: { code, message } }) : `error: ${message}`);
}

export function flush(): void {
  const text = pending;
  pending = '';
  if (text !== '') printText(text);
}

/** Prints at once, and escapes nothing. Ends the process if the standard output cannot be written. */
export function printText(text: string, fd: 1 | 2 = 1): void {
  clearProgress(fd);
  if (fd === 2) return ignoreErrors(() => writeTo(2, text));
  try {
    writeTo(1, text);
  } catch (error) {
    // A reader such as `head` may close the pipe early, which needs no message. An exit code that
    // is already set, as by `verify`, is kept.
    if (READER_GONE.includes(codeOf(error) ?? ''))
      process.exit(process.exitCode ?? Exit.closedPipe);
    printError(error);
    process.exit(Exit.failed);
  }
}

export function count(number: number, one: string, many = `${one}s`): string {
  return `${number} ${number === 1 ? one : many}`;
}
