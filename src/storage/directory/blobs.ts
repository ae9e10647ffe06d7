import { basename, dirname, join } from 'node:path';
import { codeOf } from '../../errors.js';
import type { BlobReader, Blobs, BlobWriter } from '../backend.js';
import { syncDirectory } from '../disk/directory-sync.js';
import { File } from '../disk/file.js';
import { randomBytes } from '../disk/paths.js';
import { AtomicFile } from '../disk/publish.js';
import type { StoreFolder } from './folder.js';

/** The names that perdure gives to attachments: `ID-name`, `ID+name`, and `ID.XXXXXXXX.part` while staged. */
const OURS = /^[0-9a-f]{32}(?:[-+]|\.[0-9a-f]{8}\.part$)/;

/** A store's attachments, as ordinary files below its directory. */
export class BlobFiles implements Blobs {
  readonly #folder: StoreFolder;
  readonly #root: string;

  constructor(folder: StoreFolder) {
    this.#folder = folder;
    this.#root = join(folder.path, 'attachments');
  }

  pathOf(key: string): string {
    return join(this.#root, key);
  }

  create(key: string): BlobWriter {
    const { fs } = this.#folder;
    const path = this.pathOf(key);
    const parent = dirname(path);
    fs.makeDirectory(parent);
    // The folders may be new: made by us, or by a process that died before it synced them.
    for (let at = parent; at.length >= this.#root.length; at = dirname(at)) {
      syncDirectory(fs, dirname(at));
    }
    const unfinished = `${basename(path).slice(0, 32)}.${randomBytes(4).toString('hex')}.part`;
    const file = new AtomicFile(fs, path, { name: unfinished });
    return {
      write: (chunk) => file.append(chunk),
      finish: () => file.publish(),
      abort: () => file.discard(),
    };
  }

  open(key: string): BlobReader | undefined {
    try {
      return new File(this.#folder.fs, this.pathOf(key), 'read');
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return undefined;
      throw error;
    }
  }

  has(key: string): boolean {
    return this.#folder.fs.stat(this.pathOf(key)) !== undefined;
  }

  list(): string[] {
    return this.#namesIn('').flatMap((name) => {
      if (OURS.test(name)) return name;
      return this.#namesIn(name).flatMap((inner) => (OURS.test(inner) ? `${name}/${inner}` : []));
    });
  }

  remove(key: string): void {
    this.#folder.remove(this.pathOf(key));
  }

  #namesIn(folder: string): string[] {
    try {
      return this.#folder.fs.list(this.pathOf(folder));
    } catch (error) {
      if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return [];
      throw error;
    }
  }
}
