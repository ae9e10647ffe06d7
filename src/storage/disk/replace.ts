// Reads and replaces ordinary files, which users and other programs may also edit.
import { constants } from 'node:buffer';
import { dirname, isAbsolute, resolve, sep } from 'node:path';
import { codeOf, invalid, messageOf, PerdureError } from '../../errors.js';
import { adviceFor } from './advice.js';
import { syncAncestors } from './directory-sync.js';
import { File } from './file.js';
import type { FileSystem } from './file-system.js';
import { AtomicFile } from './publish.js';

/** As many as Linux follows. */
const MAX_LINKS = 40;

/** Follows symbolic links to the path that a write to `path` would change. That path need not exist. */
export function followLinks(fs: FileSystem, path: string): string {
  let at = resolve(path);
  for (let count = 0; count < MAX_LINKS; count++) {
    const link = fs.readLink(at);
    if (link === undefined) return at;
    // Let the system resolve the folder. `link/..` is the parent of the link's target, which `resolve`
    // cannot know.
    const target = isAbsolute(link) ? link : dirname(at) + sep + link;
    const folder = dirname(target);
    at = fs.stat(folder)
      ? resolve(fs.realPath(folder), `.${sep}${target.slice(folder.length)}`)
      : resolve(fs.realPath(dirname(at)), link);
  }
  throw invalid(`${path} is a loop of symbolic links. Remove one.`);
}

/** Makes a folder and its missing parents, and syncs them so that they survive a power cut. */
export function makeFolder(fs: FileSystem, path: string): void {
  fs.makeDirectory(path);
  syncAncestors(fs, fs.realPath(path));
}

/**
 * Stages the replacement of a user's file. It follows links, makes missing folders, and keeps the old
 * file's owner and mode. The caller appends, and then either publishes or discards.
 */
function beginReplacing(fs: FileSystem, path: string): AtomicFile {
  const target = followLinks(fs, path);
  const old = fs.details(target);
  if (old && old.kind !== 'file') throw notAFile(path, old.kind);
  if (!old) makeFolder(fs, dirname(target));
  return new AtomicFile(fs, target, { access: old });
}

/**
 * Replaces or creates a user's file. After any failure or crash, it holds the old content or the new.
 * `lastCheck` runs between the sync and the rename, and may throw to keep the old content.
 */
export function replaceFile(
  fs: FileSystem,
  path: string,
  content: Uint8Array | Iterable<Uint8Array>,
  lastCheck?: () => void,
): void {
  const file = withWriteErrors(path, () => beginReplacing(fs, path));
  file.discardOnError(() => {
    for (const part of ArrayBuffer.isView(content) ? [content] : content) {
      withWriteErrors(path, () => file.append(part));
    }
    withWriteErrors(path, () => file.publish(lastCheck));
  });
}

/** Runs a step of a write, and turns system errors such as `ENOSPC` into `PERDURE_WRITE_FAILED`. */
export function withWriteErrors<T>(path: string, step: () => T): T {
  try {
    return step();
  } catch (error) {
    if (!/^E[A-Z]+$/.test(codeOf(error) ?? '')) throw error;
    throw new PerdureError(
      'PERDURE_WRITE_FAILED',
      `Cannot write ${path} (${messageOf(error)}). It holds its old content or the new, whole. ${adviceFor(error)}, then write again.`,
      error,
    );
  }
}

/** Opens a user's file for reading. Undefined if there is none. The caller closes it. */
export function openToRead(fs: FileSystem, path: string): File | undefined {
  try {
    return new File(fs, path, 'read');
  } catch (error) {
    if (codeOf(error) === 'ENOENT' || codeOf(error) === 'ENOTDIR') return undefined;
    throw error;
  }
}

/** The bytes of a file, in a Buffer that shares no memory. Undefined if there is no such file. */
export function readWhole(fs: FileSystem, path: string): Buffer | undefined {
  const file = openToRead(fs, path);
  try {
    return file && readStart(file, file.size());
  } finally {
    file?.close();
  }
}

/** The first `length` bytes of an open file, or the whole file if it is shorter. */
export function readStart(file: File, length: number): Buffer {
  if (length >= constants.MAX_LENGTH) {
    throw new PerdureError('PERDURE_LIMIT', `${file.path} is too big for one Buffer. Stream it.`);
  }
  // Read at least one byte, so that a folder whose size is 0 still fails with `EISDIR`.
  const bytes = Buffer.allocUnsafeSlow(length || 1);
  try {
    return bytes.subarray(0, Math.min(length, file.read(bytes, 0)));
  } catch (error) {
    throw codeOf(error) === 'EISDIR' ? notAFile(file.path, 'directory') : error;
  }
}

function notAFile(path: string, kind: string): PerdureError {
  const what = kind === 'directory' ? 'a folder' : 'a pipe, socket or device';
  return invalid(`${path} is ${what}. Give the path of a file.`);
}
