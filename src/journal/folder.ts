import { join } from 'node:path';
import type { FileSystem } from '../disk/file-system.js';
import { File } from '../disk/file.js';
import { isTemporary, randomBytes } from '../disk/publish.js';
import { codeOf } from '../errors.js';
import { Damage } from './damage.js';

const NUMBERED = /^(\d{16})\.(journal|snapshot)$/;
const DISCARDED = /^\d{16}-[0-9a-f]{8}\.discarded$/;
const BIG_BYTES = 4 << 20;
const IDENTITY = 'perdure.store';

/** The files of a store. Generations are in rising order. */
export interface Listing {
  hasIdentity: boolean;
  /** By their first generation. */
  journals: number[];
  snapshots: number[];
  /** The paths of files that were never published. */
  temporaries: string[];
  /** The paths of kept tails. */
  discarded: string[];
}

/** The names in a store's directory. Anything else there is not ours, and is never touched. */
export class Folder {
  readonly fs: FileSystem;
  readonly path: string;

  constructor(fs: FileSystem, path: string) {
    this.fs = fs;
    this.path = path;
  }

  get identity(): string {
    return join(this.path, IDENTITY);
  }

  journal(firstGeneration: number): string {
    return this.#numbered(firstGeneration, '.journal');
  }

  snapshot(generation: number): string {
    return this.#numbered(generation, '.snapshot');
  }

  /** A new name for the bytes that were found after a generation. */
  discarded(generation: number): string {
    return this.#numbered(generation, `-${randomBytes(4).toString('hex')}.discarded`);
  }

  /** Opens a file that ought to be there. */
  open(path: string, mode: 'read' | 'write'): File {
    try {
      return new File(this.fs, path, mode);
    } catch (error) {
      throw codeOf(error) === 'ENOENT' ? Damage.missing(path, error) : error;
    }
  }

  sizeOf(path: string): number {
    return this.fs.stat(path)?.size ?? 0;
  }

  /** Removes a file, in a time that does not grow with its size. */
  remove(path: string): void {
    if (this.sizeOf(path) > BIG_BYTES) this.fs.removeBig(path);
    else this.fs.remove(path);
  }

  list(): Listing {
    const listing: Listing = {
      hasIdentity: false,
      journals: [],
      snapshots: [],
      temporaries: [],
      discarded: [],
    };
    for (const name of this.fs.list(this.path).sort()) {
      const match = NUMBERED.exec(name);
      if (match) listing[match[2] === 'journal' ? 'journals' : 'snapshots'].push(Number(match[1]));
      else if (name === IDENTITY) listing.hasIdentity = true;
      else if (isTemporary(name)) listing.temporaries.push(join(this.path, name));
      else if (DISCARDED.test(name)) listing.discarded.push(join(this.path, name));
    }
    return listing;
  }

  #numbered(generation: number, ending: string): string {
    return join(this.path, String(generation).padStart(16, '0') + ending);
  }
}

/** Whether there is any trace of a store. */
export function holdsStore(listing: Listing): boolean {
  return listing.hasIdentity || listing.journals.length > 0 || listing.snapshots.length > 0;
}

/** The generations from which a replay can start. The empty state at 0 needs no snapshot. */
export function basesOf(listing: Listing): number[] {
  return listing.journals[0] === 1 ? [0, ...listing.snapshots] : listing.snapshots;
}
