import fs from 'node:fs';
import { isatty } from 'node:tty';
import { codeOf, ignoreErrors, PerdureError } from '../errors.js';
import { nodeFileSystem } from '../storage/disk/node-file-system.js';
import type { InputFile } from './transfer/source.js';

// Reads and writes block, so that a slow reader slows the work down and no output piles up in memory.

const CHUNK_BYTES = 64 << 10;

/** Opens a file for reading, or the standard input if `path` is `-`. */
export function openInput(path: string): InputFile {
  const name = path === '-' ? 'standard input' : path;
  if (path !== '-' && !fs.existsSync(path))
    throw new PerdureError('PERDURE_NOT_FOUND', `There is no file ${path}. Check the path.`);
  const fd = path === '-' ? 0 : fs.openSync(path, 'r');
  // On Windows, fstat may fail for a console or a pipe.
  let stats: fs.Stats | undefined;
  ignoreErrors(() => (stats = fs.fstatSync(fd)));
  if (stats?.isDirectory()) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `${name} is a directory. Give the store first, and then the file.`,
    );
  }
  // On macOS a pipe has a size too, but that is only the bytes that are waiting in it.
  return { name, size: stats?.size && stats.isFile() ? stats.size : 0, chunks: chunksOf(fd) };
}

function* chunksOf(fd: number): Generator<Buffer, void> {
  const chunk = Buffer.allocUnsafeSlow(CHUNK_BYTES);
  for (let count; (count = retryWhileBusy(() => read(fd, chunk))) > 0;) {
    yield chunk.subarray(0, count);
  }
}

function read(fd: number, into: Buffer): number {
  try {
    return fs.readSync(fd, into);
  } catch (error) {
    // Windows may report the end of a pipe as an error.
    if (codeOf(error) === 'EOF') return 0;
    throw error;
  }
}

export function writeTo(fd: 1 | 2, text: string): void {
  // Node's own stream is synchronous for a terminal, and knows its encoding.
  if (isatty(fd)) return void (fd === 1 ? process.stdout : process.stderr).write(text);
  const bytes = Buffer.from(text);
  for (let done = 0; done < bytes.length;)
    done += retryWhileBusy(() => fs.writeSync(fd, bytes, done));
}

/**
 * Another process that shares the pipe may have made it non-blocking. Retrying on EAGAIN waits as a
 * blocking call would: until the other end reads, writes or closes.
 */
function retryWhileBusy(step: () => number): number {
  for (; ; nodeFileSystem.sleep(1)) {
    try {
      return step();
    } catch (error) {
      if (codeOf(error) !== 'EAGAIN') throw error;
    }
  }
}
