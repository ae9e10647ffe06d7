// Builds the folder that will take a tree's place, with all that must outlive the old one.
import { join } from 'node:path';
import { MAX_DEPTH } from '../codec/format.js';
import { setFolderAccess } from '../disk/access.js';
import type { EntryKind, FileSystem } from '../disk/file-system.js';
import { isStray } from '../disk/names.js';
import { syncDirectory } from '../disk/publish.js';
import { StagedFile } from '../formats/staged-file.js';
import { PerdureError } from '../errors.js';
import { tooDeep } from '../formats/plain-data.js';
import { checkLeaf } from './leaves.js';
import { itemsOf, LISTING, readListed, readListing } from './listing.js';
import type { Plan } from './plan.js';

/** The hidden files that file managers and editors make again at need. Any other may be someone's work. */
const LITTER = /^\.(DS_Store$|directory$|ipynb_checkpoints$|_|#|~lock\.|.*\.sw[a-p]$)/;

/**
 * Adds the stray files of a tree to the plan for its successor. Refuses to go on if the old one holds
 * someone's work: a file that would be lost, or an edit that does not parse.
 */
export function keepStrays(
  fs: FileSystem,
  folder: string,
  plan: Plan | undefined,
  depth = 0,
): void {
  if (depth > MAX_DEPTH) throw tooDeep(folder);
  const listing = readListing(fs, folder);
  if (depth === 0 && listing.tree === undefined) throw inTheWay(folder, 'is only a part of a tree');
  const items = new Map(itemsOf(listing).map((item) => [item.file, item.as]));
  for (const { name, kind } of fs.listKinds(folder)) {
    const [path, as, next] = [join(folder, name), items.get(name), plan?.get(name)];
    if (name === LISTING) continue;
    if (as === undefined) {
      if (!isStray(name)) throw inTheWay(path, 'is not part of the tree around it');
      if (plan) plan.set(name, copyOf(fs, path, kind));
      else if (name.startsWith('.') && !LITTER.test(name))
        throw inTheWay(path, 'is in a folder that the new value does not have');
    } else if (kind !== (as === 'folder' ? 'directory' : 'file')) {
      throw inTheWay(path, 'is a link, or otherwise not what its tree lists');
    } else if (as === 'folder')
      keepStrays(fs, path, next instanceof Map ? next : undefined, depth + 1);
    else checkLeaf(fs, path, as);
  }
}

function copyOf(fs: FileSystem, path: string, kind: EntryKind): Plan | Uint8Array[] {
  if (kind === 'file') return [readListed(fs, path)];
  if (kind !== 'directory') throw inTheWay(path, 'is neither a file nor a folder');
  return new Map(
    fs.listKinds(path).map((it) => [it.name, copyOf(fs, join(path, it.name), it.kind)]),
  );
}

function inTheWay(path: string, problem: string): PerdureError {
  const cure = 'and saving would delete it. Move it away, or save to another path.';
  return new PerdureError('PERDURE_EXISTS', `${path} ${problem}, ${cure}`);
}

/** Writes a plan as a new folder, durably. Each name keeps the owner and mode that it has under `old`. */
export function stage(fs: FileSystem, folder: string, plan: Plan, old: string | undefined): void {
  fs.makeOneDirectory(folder);
  const oldFolder = old === undefined ? undefined : fs.details(old);
  if (oldFolder?.kind !== 'directory') old = undefined;
  // We must be able to fill it, and the next save to empty it.
  else setFolderAccess(fs, folder, { ...oldFolder, mode: oldFolder.mode | 0o700 });
  for (const [name, content] of plan) {
    const [path, oldPath] = [join(folder, name), old && join(old, name)];
    if (content instanceof Map) stage(fs, path, content, oldPath);
    else {
      const was = oldPath === undefined ? undefined : fs.details(oldPath);
      new StagedFile(fs, path, was?.kind === 'file' ? was : undefined).finish(content);
    }
  }
  syncDirectory(fs, folder);
}
