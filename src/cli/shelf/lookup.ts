// Finds the shelf and the entry that arguments name, and prints paths in the same form.
import { isAbsolute, join, relative, resolve, sep } from 'node:path';
import { invalid, quote } from '../../errors.js';
import { notFound } from '../../files/shelf/errors.js';
import { type Entry, openShelf, type Shelf, type ShelfOptions } from '../../files/shelf/index.js';
import { unescapeName } from '../../storage/disk/names.js';
import { nodeFileSystem } from '../../storage/disk/node-file-system.js';

export function existingShelf(path: string, options?: ShelfOptions): Shelf {
  const shelf = openShelf(path, options);
  if (!shelf.exists) throw notFound(`shelf ${path}`);
  return shelf;
}

/** A path in the shelf, written to start with the shelf's path as the user typed it. */
export const displayPath = (argument: string, path: string) =>
  join(argument, relative(argument, path));

const segmentsOf = (path: string) =>
  path.split(sep === '/' ? '/' : /[\\/]/).filter((segment) => segment !== '' && segment !== '.');

/** The segments from the shelf's root to a path on the disk, or undefined if it is outside the shelf. */
function segmentsTo(shelf: Shelf, path: string): string[] | undefined {
  return [shelf.path, nodeFileSystem.realPath(shelf.path)]
    .map((root) => relative(root, resolve(path)))
    .filter((way) => !isAbsolute(way))
    .map(segmentsOf)
    .find((segments) => segments[0] !== '..');
}

/**
 * The entry that a path names. The path may be relative to the shelf (`churn/1`), or to the working
 * directory, as `find` and `add` print it (`runs/churn/1`). If both readings are possible, the entry that
 * exists is taken. Throws if both exist.
 */
export function entryAt(shelf: Shelf, path: string): Entry {
  const entryOf = (segments: string[]) => shelf.entry(...segments.map(unescapeName));
  const [fromRoot, onDisk] = [segmentsOf(path), segmentsTo(shelf, path)];
  const outside = () => invalid(`${quote(path)} is not a path within the shelf.`);
  if (onDisk && (isAbsolute(path) || fromRoot.includes('..'))) return entryOf(onDisk);
  if (fromRoot.includes('..')) throw outside();
  const inner = entryOf(fromRoot);
  if (isAbsolute(path) && !inner.exists && nodeFileSystem.stat(path)) throw outside();
  // The path can be relative to the working directory only if that directory is outside the shelf.
  if (!onDisk?.length || segmentsTo(shelf, '.')) return inner;
  const printed = entryOf(onDisk);
  if (inner.exists && printed.exists) {
    throw invalid(
      `${quote(path)} could be ${printed.path} or ${inner.path}. Give one of these in full.`,
    );
  }
  if (inner.exists || printed.exists) return inner.exists ? inner : printed;
  // Neither exists, so this is a new entry. Take the path as relative to the shelf if its first folder
  // exists there, or if only that reading gives a value for every required level.
  const isWhole = ({ fields }: Entry) =>
    shelf.layout.levels.every(({ name, optional }) => optional || Object.hasOwn(fields, name));
  const meansInner = entryOf(fromRoot.slice(0, 1)).exists || (isWhole(inner) && !isWhole(printed));
  return meansInner ? inner : printed;
}
