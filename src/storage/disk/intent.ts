// Makes a change of several files atomic. The new files and folders are staged first. Then an intent is
// published: a JSON file that lists the renames and removals to be done. That commits the change, since
// whoever finds an intent after a crash finishes it.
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

const MAX_INTENT_BYTES = 16 << 20;

/** One rename or removal. The caller has already followed any links in `path`. */
export interface IntentStep {
  path: string;
  /**
   * The file or folder that replaces `path`. It lies at `stagingPath(path)`, and is fully synced.
   * Without `staged`, the step removes the file at `path`, which must lie in or below the intent's
   * folder.
   */
  staged?: string;
  /** A folder cannot be renamed onto another, so the old one is moved aside and then removed. */
  isFolder?: boolean;
}

/**
 * Carries out all steps durably, or none. `intent` is the path for the intent file. If it fails before
 * the intent exists, it removes what was staged. If it fails later, it throws `PERDURE_OUTCOME_UNKNOWN`
 * and leaves the rest to {@link finishIntent}.
 */
export function carryOut(fs: FileSystem, intent: string, steps: IntentStep[]): void {
  const written = steps.map(({ path, staged, isFolder }) => ({
    path: relative(dirname(intent), path).replaceAll(sep, '/'),
    staged: staged && basename(staged),
    isFolder,
  }));
  try {
    for (const folder of foldersOf(steps.filter((step) => step.staged))) {
      syncDirectory(fs, folder);
    }
    publish(fs, intent, [Buffer.from(`${JSON.stringify({ steps: written })}\n`)]);
    apply(fs, intent, steps);
  } catch (error) {
    if (mayExist(fs, intent) && !withdraw(fs, intent, steps[0], error)) {
      throw unfinished(intent, error);
    }
    for (const { staged } of steps) if (staged) discardStaged(fs, staged);
    throw error;
  }
}

/** If the intent file exists, finishes its change and returns true. */
export function finishIntent(fs: FileSystem, intent: string): boolean {
  const steps = readIntent(fs, intent);
  if (!steps) return false;
  try {
    // Its writer may have died before the intent was durable.
    syncDirectory(fs, dirname(intent));
    apply(fs, intent, steps);
  } catch (error) {
    throw unfinished(intent, error);
  }
  return true;
}

/** The steps that an intent lists, with full paths. Undefined if there is no intent. */
function readIntent(fs: FileSystem, intent: string): IntentStep[] | undefined {
  const file = fs.stat(intent) && openToRead(fs, intent);
  if (!file) return undefined;
  const bytes = Buffer.alloc(Math.min(file.size(), MAX_INTENT_BYTES));
  try {
    file.read(bytes, 0);
  } finally {
    file.close();
  }
  try {
    // The cast is safe: `resolveStep` checks each step, and any other shape throws here.
    const { steps } = JSON.parse(bytes.toString()) as { steps: IntentStep[] };
    return steps.map((step) => resolveStep(dirname(intent), step));
  } catch (error) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `${intent} is not an intent file that perdure wrote (${messageOf(error)}). Check the files beside it, then delete it.`,
      error,
    );
  }
}

/**
 * An intent may come with a folder from an untrusted source. So a step may move only a file with a
 * temporary name, and may remove only a file inside the intent's folder.
 */
function resolveStep(folder: string, { path, staged, isFolder }: IntentStep): IntentStep {
  const target = join(folder, path);
  if (staged !== undefined) {
    if (!isTemporary(staged)) throw new Error('a step moves a file that is not temporary');
    return { path: target, staged: join(dirname(target), staged), isFolder };
  }
  if (isAbsolute(path) || relative(folder, target).split(sep)[0] === '..')
    throw new Error('a step removes a file outside the folder');
  return { path: target };
}

/** Idempotent, so it can run again after a crash. A step whose staged file is gone is already done. */
function apply(fs: FileSystem, intent: string, steps: IntentStep[]): void {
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
  fs.remove(intent);
  // If a power cut brought the intent back, it would remove a newer file of the same name.
  if (steps.some((step) => !step.staged)) {
    syncDirectory(fs, dirname(intent));
  }
}

/**
 * Cancels a committed change whose first step failed because another program has a file open. If the
 * intent stayed, every reader would try to finish it, and fail until that file is closed. Returns
 * whether the intent has been removed durably.
 */
function withdraw(
  fs: FileSystem,
  intent: string,
  { path, staged }: IntentStep,
  error: unknown,
): boolean {
  if (!isInUse(error) && !isInUse((error as Error).cause)) return false;
  try {
    if (!fs.stat(staged ?? path) || (staged && fs.stat(asidePath(staged)))) return false;
    fs.remove(intent);
    syncDirectory(fs, dirname(intent));
    return true;
  } catch {
    return false;
  }
}

function foldersOf(steps: IntentStep[]): Set<string> {
  return new Set(steps.map(({ path }) => dirname(path)));
}

function mayExist(fs: FileSystem, path: string): boolean {
  try {
    return fs.stat(path) !== undefined;
  } catch {
    return true;
  }
}

function unfinished(intent: string, error: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_OUTCOME_UNKNOWN',
    `The change that ${intent} records is not finished (${messageOf(error)}). ${adviceFor(error)}. The next read or write there then finishes it.`,
    error,
  );
}
