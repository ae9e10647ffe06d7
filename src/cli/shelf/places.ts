// The shelves and entries that arguments name, and their paths as the commands print them.
import { isAbsolute, join, relative, resolve, sep } from 'node:path';
import { invalid, quote } from '../../errors.js';
import { nodeFileSystem } from '../../storage/disk/file-system.js';
import { unescapeName } from '../../storage/disk/names.js';
import { notFound } from '../../files/shelf/errors.js';
import { type Entry, openShelf, type Shelf, type ShelfOptions } from '../../files/shelf/index.js';

export function existingShelf(path: string, options?: ShelfOptions): Shelf {
  const shelf = openShelf(path, options);
  if (!shelf.exists) throw notFound(`shelf ${path}`);
  return shelf;
}

/** A path in the shelf, starting as the user's own argument does. */
export const displayPath = (argument: string, path: string) =>
  join(argument, relative(argument, path));

const segmentsOf = (path: string) =>
  path.split(sep === '/' ? '/' : /[\\/]/).filter((segment) => segment !== '' && segment !== '.');

/** The segments from the shelf's root to a path on the disk. Undefined if that is outside. */
function segmentsTo(shelf: Shelf, path: string): string[] | undefined {
  return [shelf.path, nodeFileSystem.realPath(shelf.path)]
    .map((root) => relative(root, resolve(path)))
    .filter((way) => !isAbsolute(way))
    .map(segmentsOf)
    .find((segments) => segments[0] !== '..');
}

/** The entry at a path from the shelf's root, or at one that `find` or `add` has printed. */
export function entryAt(shelf: Shelf, path: string): Entry {
  const entryOf = (segments: string[]) => shelf.entry(...segments.map(unescapeName));
  const [fromRoot, onDisk] = [segmentsOf(path), segmentsTo(shelf, path)];
  const outside = () => invalid(`${quote(path)} is not a path within the shelf.`);
  if (onDisk && (isAbsolute(path) || fromRoot.includes('..'))) return entryOf(onDisk);
  if (fromRoot.includes('..')) throw outside();
  const inner = entryOf(fromRoot);
  if (isAbsolute(path) && !inner.exists && nodeFileSystem.stat(path)) throw outside();
  // Only a path that is printed from outside the shelf starts with the shelf's own name.
  if (!onDisk?.length || segmentsTo(shelf, '.')) return inner;
  const printed = entryOf(onDisk);
  if (inner.exists && printed.exists) {
    throw invalid(
      `${quote(path)} could be ${printed.path} or ${inner.path}. Give one of these in full.`,
    );
  }
  if (inner.exists || printed.exists) return inner.exists ? inner : printed;
  const isWhole = ({ fields }: Entry) =>
    shelf.layout.levels.every(({ name, optional }) => optional || Object.hasOwn(fields, name));
  const meansInner = entryOf(fromRoot.slice(0, 1)).exists || (isWhole(inner) && !isWhole(printed));
  return meansInner ? inner : printed;
}
