import { File } from '../disk/file.js';
import { randomBytes } from '../disk/paths.js';
import type { StoreFolder } from './folder.js';

const BLOCK_BYTES = 64 << 10;

/** Random bytes, because zeros would take no space on a file system that compresses. */
let filler: Buffer | undefined;

/** A file that only takes up room, to be given up when the disk is full. Nothing reads it. */
export class Reserve {
  /** The file's size when it was last measured. Another process may have changed it since. */
  knownBytes = 0;
  readonly #folder: StoreFolder;

  constructor(folder: StoreFolder) {
    this.#folder = folder;
  }

  measure(): number {
    return (this.knownBytes = this.#folder.sizeOf(this.#folder.reserve));
  }

  /** Grows towards a size, by at most `stepBytes`. On a full disk it keeps what it got, and throws. */
  grow(wantedBytes: number, stepBytes = Infinity): void {
    if (wantedBytes === 0 || this.measure() >= wantedBytes) return;
    const end = Math.min(wantedBytes, this.knownBytes + stepBytes);
    this.#use((file) => {
      for (; this.knownBytes < end; this.knownBytes += BLOCK_BYTES) {
        file.write((filler ??= randomBytes(BLOCK_BYTES)), this.knownBytes);
      }
    });
  }

  /** Gives up this many bytes. Returns false if there were none left. */
  release(bytes: number): boolean {
    if (this.measure() === 0) return false;
    this.shrink(this.knownBytes - bytes);
    return true;
  }

  shrink(wantedBytes: number): void {
    const { fs, reserve } = this.#folder;
    if (this.measure() <= Math.max(wantedBytes, 0)) return;
    if (wantedBytes > 0) this.#use((file) => fs.truncate(file.fd, wantedBytes));
    else fs.remove(reserve);
    this.measure();
  }

  #use(change: (file: File) => void): void {
    const { fs, reserve } = this.#folder;
    // The file has no header to check, so never follow a symbolic link: it could lead to someone's data.
    const file = new File(fs, reserve, fs.stat(reserve) ? 'direct' : 'create');
    try {
      change(file);
    } finally {
      file.close();
    }
  }
}
