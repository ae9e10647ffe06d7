// A change that takes several renames. Its new files and folders are first staged under temporary
// names. Publishing the record of intent then commits it: whoever finds the record finishes the change.
// The caller holds a lock throughout, and calls `finishIntent` under it before it reads or writes.
import { basename, dirname, isAbsolute, join, relative, sep } from 'node:path';
import { messageOf, PerdureError } from '../../errors.js';
import { adviceFor } from './advice.js';
import { syncDirectory } from './directory-sync.js';
import type { FileSystem } from './file-system.js';
import { isTemporary } from './paths.js';
import { publish } from './publish.js';
import { isInUse, rename } from './rename.js';
import { openToRead } from './replace.js';
import { asidePath, discardStaged } from './sweep.js';

export { removeAll } from './sweep.js';

const MAX_RECORD_BYTES = 16 << 20;

/** One part of a change. Links in `path` must have been followed already. */
export interface Step {
  path: string;
  /**
   * What takes the place of `path`: a file or folder at a `stagingPath`, with all in it synced.
   * Without it the file at `path` is removed, which must lie in or below the record's folder.
   */
  staged?: string;
  /** A folder cannot be renamed onto another, so the old one is moved aside and then removed. */
  isFolder?: boolean;
}

/**
 * Carries out all steps, durably, or none. `record` is a path for the record, such as
 * `perdure.intent`. A failure before the commit removes what was staged. One after it throws
 * `PERDURE_OUTCOME_UNKNOWN`, and leaves the rest to {@link finishIntent}.
 */
export function carryOut(fs: FileSystem, record: string, steps: Step[]): void {
  const written = steps.map(({ path, staged, isFolder }) => ({
    path: relative(dirname(record), path).replaceAll(sep, '/'),
    staged: staged && basename(staged),
    isFolder,
  }));
  try {
    for (const folder of foldersOf(steps.filter((step) => step.staged))) {
      syncDirectory(fs, folder);
    }
    publish(fs, record, [Buffer.from(`${JSON.stringify({ steps: written })}\n`)]);
    apply(fs, record, steps);
  } catch (error) {
    if (mayExist(fs, record) && !withdraw(fs, record, steps[0], error)) {
      throw unfinished(record, error);
    }
    for (const { staged } of steps) if (staged) discardStaged(fs, staged);
    throw error;
  }
}

/** Finishes the change whose record is there, if one is. Returns whether one was. */
export function finishIntent(fs: FileSystem, record: string): boolean {
  const steps = readIntent(fs, record);
  if (!steps) return false;
  try {
    // Its writer may have died before the record was durable.
    syncDirectory(fs, dirname(record));
    apply(fs, record, steps);
  } catch (error) {
    throw unfinished(record, error);
  }
  return true;
}

/** The steps of an unfinished change. A step whose staged file is gone has been done. */
function readIntent(fs: FileSystem, record: string): Step[] | undefined {
  const file = fs.stat(record) && openToRead(fs, record);
  if (!file) return undefined;
  const bytes = Buffer.alloc(Math.min(file.size(), MAX_RECORD_BYTES));
  try {
    file.read(bytes, 0);
  } finally {
    file.close();
  }
  try {
    // Each step is checked, and whatever else the file holds throws here.
    const { steps } = JSON.parse(bytes.toString()) as { steps: Step[] };
    return steps.map((step) => resolveStep(dirname(record), step));
  } catch (error) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `${record} is not a record of a change by perdure (${messageOf(error)}). Look at the files beside it, then delete it.`,
      error,
    );
  }
}

/** A record may have come with a folder from elsewhere, so it can name only temporary files outside. */
function resolveStep(folder: string, { path, staged, isFolder }: Step): Step {
  const target = join(folder, path);
  if (staged !== undefined) {
    if (!isTemporary(staged)) throw new Error('a step moves a file that is not temporary');
    return { path: target, staged: join(dirname(target), staged), isFolder };
  }
  if (isAbsolute(path) || relative(folder, target).split(sep)[0] === '..')
    throw new Error('a step removes a file outside the folder');
  return { path: target };
}

/** Can be stopped at any call and run again. */
function apply(fs: FileSystem, record: string, steps: Step[]): void {
  for (const { path, staged, isFolder } of steps) {
    if (!staged) {
      if (fs.stat(path)) fs.remove(path);
    } else if (fs.stat(staged)) {
      if (isFolder && fs.stat(path)) rename(fs, path, asidePath(staged));
      rename(fs, staged, path);
    }
  }
  for (const folder of foldersOf(steps)) {
    syncDirectory(fs, folder);
  }
  for (const { staged, isFolder } of steps) {
    if (staged && isFolder) discardStaged(fs, asidePath(staged));
  }
  fs.remove(record);
  // A record that came back after a power cut would remove a file that has been made since.
  if (steps.some((step) => !step.staged)) {
    syncDirectory(fs, dirname(record));
  }
}

/**
 * Takes a change back if an open file has stopped its first step. Otherwise the record would stop every
 * reader too, until that file is closed. Returns whether the record is gone for good.
 */
function withdraw(fs: FileSystem, record: string, { path, staged }: Step, error: unknown): boolean {
  if (!isInUse(error) && !isInUse((error as Error).cause)) return false;
  try {
    if (!fs.stat(staged ?? path) || (staged && fs.stat(asidePath(staged)))) return false;
    fs.remove(record);
    syncDirectory(fs, dirname(record));
    return true;
  } catch {
    return false;
  }
}

function foldersOf(steps: Step[]): Set<string> {
  return new Set(steps.map(({ path }) => dirname(path)));
}

function mayExist(fs: FileSystem, path: string): boolean {
  try {
    return fs.stat(path) !== undefined;
  } catch {
    return true;
  }
}

function unfinished(record: string, error: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_OUTCOME_UNKNOWN',
    `The change that ${record} records is not finished (${messageOf(error)}). ${adviceFor(error)}. The next read or write there then finishes it.`,
    error,
  );
}
