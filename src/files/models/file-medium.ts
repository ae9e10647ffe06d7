import { dirname, join, resolve } from 'node:path';
import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import { apartFrom, withFolderAccess } from '../../storage/disk/access.js';
import { syncDirectory } from '../../storage/disk/directory-sync.js';
import type { EntryKind, FileSystem } from '../../storage/disk/file-system.js';
import { carryOut } from '../../storage/disk/intent.js';
import { findSegment, newSegment } from '../../storage/disk/names.js';
import { isBelow } from '../../storage/disk/paths.js';
import { rename } from '../../storage/disk/rename.js';
import { makeFolder, withWriteErrors } from '../../storage/disk/replace.js';
import { listAsTyped } from '../../storage/disk/spelling.js';
import { StagedFile, stagingPath } from '../../storage/disk/staged-file.js';
import { watchDirectory } from '../../storage/disk/watch.js';
import { cacheEpoch } from '../documents/epoch.js';
import {
  checkUnchanged,
  readEdited,
  replaceUnchanged,
  retryOnConflict,
} from '../documents/file.js';
import { type LockOptions, withRecoveredFolder } from '../documents/lock.js';
import type { Content, Filter, Medium } from './medium.js';

const INTENT_FILE = 'perdure.move.intent';
const NO_BYTES = Buffer.alloc(0);

/** Keeps each object in a file. All writers lock `base`, the part of the pattern that has no fields. */
export class FileMedium implements Medium {
  readonly place: object;
  readonly base: string;
  readonly holdsText = true;
  readonly cacheEpoch = cacheEpoch;
  readonly join = join;
  readonly fs: FileSystem;
  readonly #options: LockOptions;
  readonly #intent: string;
  #intentCheckedAt = -1;
  #checkLock = () => {};

  constructor(fs: FileSystem, base: string, options: LockOptions) {
    this.place = fs;
    this.base = base;
    this.fs = withFolderAccess(fs, apartFrom(base));
    this.#options = options;
    this.#intent = join(base, INTENT_FILE);
  }

  findSegment(folder: string, name: string): string | undefined {
    this.#finishIntent();
    return unlessMissing(() => findSegment(this.fs, folder, name));
  }

  newSegment(folder: string, name: string): string {
    return withWriteErrors(folder, () => newSegment(this.fs, folder, name));
  }

  walk(folder: string, depth: number, filter: Filter, fixed: (string | undefined)[]): string[][] {
    this.#finishIntent();
    const walk = (at: string, level: number): string[][] => {
      // A level without a placeholder needs no listing. The file system finds its name, even if the name
      // is stored in another letter case.
      const only = fixed[level];
      const entries: { name: string; kind?: EntryKind }[] =
        only === undefined
          ? (unlessMissing(() => listAsTyped(this.fs, at)) ?? [])
          : [{ name: only }];
      return entries.flatMap(({ name, kind = 'link' }) => {
        if (!filter(name, level)) return [];
        const path = join(at, name);
        if (level < depth - 1) return walk(path, level + 1).map((names) => [name, ...names]);
        const found = kind === 'link' ? unlessMissing(() => this.fs.details(path))?.kind : kind;
        return found === 'file' ? [[name]] : [];
      });
    };
    return walk(folder, 0);
  }

  read(path: string): Content | undefined {
    this.#finishIntent();
    const bytes = readEdited(this.fs, path);
    return bytes && { bytes };
  }

  exclusively<T>(step: () => T): T {
    const outer = this.#checkLock;
    withWriteErrors(this.base, () => this.fs.makeDirectory(this.base));
    return withRecoveredFolder(this.fs, this.base, INTENT_FILE, this.#options, (checkLock) => {
      this.#checkLock = checkLock;
      try {
        // Report a lost lock even if the change turns out to need no save.
        checkLock();
        return retryOnConflict(step);
      } finally {
        this.#checkLock = outer;
      }
    });
  }

  write(path: string, old: Content | undefined, { bytes = NO_BYTES }: Content): void {
    replaceUnchanged(this.fs, path, old?.bytes, bytes, this.#checkLock);
  }

  move(from: string, to: string, old: Content, content: Content): void {
    const fs = this.fs;
    const { bytes = NO_BYTES } = content;
    const check = (held: Buffer | undefined) => {
      this.#checkLock();
      checkUnchanged(fs, from, held);
      checkUnchanged(fs, to, undefined);
    };
    const link = withWriteErrors(from, () => fs.readLink(from));
    if (link !== undefined && resolve(dirname(from), link) !== resolve(dirname(to), link)) {
      throw new PerdureError(
        'PERDURE_UNSUPPORTED',
        `Cannot move ${from} to ${to}: it is a link to ${link}, and would lead elsewhere from there. Make the link absolute, or move it by hand.`,
      );
    }
    withWriteErrors(to, () => {
      makeFolder(fs, dirname(to));
      // A rename between two folders is not atomic under a power cut on every file system,
      // so it needs an intent.
      const isOneRename = bytes === old.bytes && dirname(from) === dirname(to);
      if (!isOneRename && link === undefined) {
        const staged = stagingPath(to);
        const file = new StagedFile(fs, staged, fs.details(from));
        file.discardOnError(() => {
          file.finish([bytes]);
          check(old.bytes);
        });
        return carryOut(fs, this.#intent, [{ path: to, staged }, { path: from }]);
      }
      // A link must stay a link. So new content is written to its target, and then the link is renamed.
      if (bytes !== old.bytes) this.write(from, old, content);
      rename(fs, from, to, () => check(bytes));
      for (const folder of new Set([dirname(to), dirname(from)])) {
        syncDirectory(fs, folder);
      }
    });
    this.prune(dirname(from));
  }

  remove(path: string): void {
    this.#checkLock();
    withWriteErrors(path, () => {
      this.fs.remove(path);
      syncDirectory(this.fs, dirname(path));
    });
    this.prune(dirname(path));
  }

  watch(changed: () => void): () => void {
    return watchDirectory(this.fs, this.base, () => changed());
  }

  /** Waits for a move that is under way, or finishes one whose process has died. */
  #finishIntent(): void {
    if (this.#intentCheckedAt === cacheEpoch()) return;
    if (unlessMissing(() => this.fs.stat(this.#intent))) this.exclusively(() => {});
    this.#intentCheckedAt = cacheEpoch();
  }

  /** Removes `folder` and its parents below `base`, for as long as they are empty. */
  prune(folder: string): void {
    ignoreErrors(() => {
      for (let at = folder; isBelow(this.base, at); at = dirname(at)) {
        this.fs.removeDirectory(at);
      }
    });
  }
}

function unlessMissing<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}
