import { codeOf, ignoreErrors } from '../../errors.js';
import { type Access, createFile } from './access.js';
import type { FileSystem, OpenMode } from './file-system.js';

const MAX_CALL_BYTES = 1 << 30;

/** An open file. Reads and writes take explicit offsets, and are repeated until they are complete. */
export class File {
  readonly fs: FileSystem;
  readonly path: string;
  readonly fd: number;
  #closed = false;

  /** `access` is the owner and mode for a new file, for example those of the file that it will replace. */
  constructor(fs: FileSystem, path: string, mode: OpenMode, access?: Access) {
    this.fs = fs;
    this.path = path;
    this.fd =
      access && mode === 'create'
        ? createFile(fs, path, (access.mode ?? 0o666) & 0o666, () => access)
        : fs.open(path, mode);
  }

  /**
   * Reads up to `most` bytes into `into`, stopping once it has `needed` or the file ends, so that the
   * usual case is one system call. Returns how many it has.
   */
  read(into: Uint8Array, position: number, needed = into.length, most = into.length): number {
    let done = 0;
    while (done < needed) {
      const length = Math.min(most - done, MAX_CALL_BYTES);
      const count = this.fs.read(this.fd, into, done, length, position + done);
      if (count === 0) break;
      done += count;
    }
    return done;
  }

  /** Writes the first `length` bytes, finishing short writes. On failure a prefix may be there. */
  write(bytes: Uint8Array, position: number, length = bytes.length): void {
    for (let done = 0; done < length;) {
      const part = Math.min(length - done, MAX_CALL_BYTES);
      const count = this.fs.write(this.fd, bytes, done, part, position + done);
      if (count === 0) throw noSpace(this.path);
      done += count;
    }
  }

  /** Writes each part after the one before. */
  writeAll(parts: Uint8Array[], position: number): void {
    for (const part of parts) {
      this.write(part, position);
      position += part.length;
    }
  }

  get isClosed(): boolean {
    return this.#closed;
  }

  size(): number {
    return this.fs.statOpen(this.fd).size;
  }

  /** False once the path has been deleted, or names another file. */
  isAtPath(): boolean {
    const { fs, path } = this;
    const [found, { identity }] = [fs.stat(path), fs.statOpen(this.fd)];
    if (!found || found.identity === identity) return found !== undefined;
    // Some versions of Node on Windows report different identities for a file's path and its
    // descriptor. So open the path, and compare two descriptors.
    let again: File | undefined;
    try {
      if (fs.details(path)?.kind === 'file') again = new File(fs, path, 'read');
      return again !== undefined && fs.statOpen(again.fd).identity === identity;
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'EACCES') return false;
      throw error;
    } finally {
      again?.close();
    }
  }

  /** Never fails: whatever had to be durable was synced before. */
  close(): void {
    if (this.#closed) return;
    this.#closed = true;
    ignoreErrors(() => this.fs.close(this.fd));
  }
}

function noSpace(path: string): Error {
  return Object.assign(new Error(`the disk accepts no more bytes for ${path}`), { code: 'ENOSPC' });
}
