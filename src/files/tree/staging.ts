// Builds the folder that will replace a tree. A stray is a file in a tree that no listing names, such as
// `.gitignore` or an editor's backup. Strays are copied into the new folder.
import { basename, join } from 'node:path';
import { MAX_DEPTH } from '../../core/codec/format.js';
import { PerdureError } from '../../errors.js';
import { setFolderAccess } from '../../storage/disk/access.js';
import { syncDirectory } from '../../storage/disk/directory-sync.js';
import type { EntryKind, FileSystem } from '../../storage/disk/file-system.js';
import { isStray } from '../../storage/disk/names.js';
import { readWhole } from '../../storage/disk/replace.js';
import { twinKey } from '../../storage/disk/spelling.js';
import { StagedFile } from '../../storage/disk/staged-file.js';
import { tooDeep } from '../formats/plain-data.js';
import { checkLeaf } from './leaves.js';
import { itemsOf, LISTING, readListing } from './listing.js';
import { isBackupOrTemporary, isLitter, withoutTemporaryEnding } from './litter.js';
import type { FolderPlan } from './plan.js';

/**
 * Adds the strays of an old folder to `plan`, which is undefined if the new value has no such
 * folder. Throws if the save would destroy someone's work: a file that would be lost, or an
 * edit that does not parse.
 */
export function keepStrays(
  fs: FileSystem,
  folder: string,
  plan: FolderPlan | undefined,
  depth = 0,
): void {
  if (depth > MAX_DEPTH) throw tooDeep(folder);
  const listing = readListing(fs, folder);
  if (depth === 0 && listing.tree === undefined) throw inTheWay(folder, 'is only a part of a tree');
  const items = new Map(itemsOf(listing).map((item) => [item.file, item.as]));
  const isEditorTemporary = (name: string) => {
    const original = withoutTemporaryEnding(name);
    return original === LISTING || items.has(original);
  };
  const entries = fs.listKinds(folder);
  const respelled = findRespelled(fs, folder, [...items.keys()], entries);
  for (const { name: stored, kind } of entries) {
    const name = respelled.get(stored.normalize()) ?? stored;
    const [path, as, next] = [join(folder, name), items.get(name), plan?.get(name)];
    if (name === LISTING) continue;
    if (as === undefined) {
      if (!isStray(name) && !(kind === 'file' && isBackupOrTemporary(name)))
        throw inTheWay(path, 'is not part of the tree around it');
      // A key of the new value can clash with the name of a backup such as `a.txt.bak`, but
      // never with a hidden file.
      if (plan && !isStray(name) && [...plan.keys()].map(twinKey).includes(twinKey(name)))
        throw inTheWay(path, 'has a name that the new value needs');
      if (plan) addCopy(fs, path, kind, plan);
      else if (!isLitter(name) && !isEditorTemporary(name))
        throw inTheWay(path, 'is in a folder that the new value does not have');
    } else if (kind !== (as === 'folder' ? 'directory' : 'file')) {
      throw inTheWay(path, 'is a link, or otherwise not what its tree lists');
    } else if (as === 'folder')
      keepStrays(fs, path, next instanceof Map ? next : undefined, depth + 1);
    else checkLeaf(fs, path, as);
  }
}

/** The listed names that the disk stores in another Unicode form, as HFS+ does. Keyed by their NFC form. */
function findRespelled(
  fs: FileSystem,
  folder: string,
  listed: string[],
  entries: { name: string }[],
): Map<string, string> {
  const stored = new Set(entries.map(({ name }) => name));
  const respelled = listed.filter((name) => !stored.has(name) && fs.stat(join(folder, name)));
  return new Map(respelled.map((name) => [name.normalize(), name]));
}

/** Adds a copy of a stray file or folder to a plan. */
function addCopy(fs: FileSystem, path: string, kind: EntryKind, plan: FolderPlan): void {
  const name = basename(path);
  if (kind === 'file') {
    // An editor may have removed it since it was listed.
    const bytes = readWhole(fs, path);
    if (bytes) plan.set(name, [bytes]);
  } else if (kind === 'directory') {
    const inner: FolderPlan = new Map();
    for (const it of fs.listKinds(path)) addCopy(fs, join(path, it.name), it.kind, inner);
    plan.set(name, inner);
  } else if (kind === 'link' && !isLitter(name)) {
    // Only a user's link is refused. An editor's lock link, a socket and a pipe hold no
    // data, and are dropped.
    throw inTheWay(path, 'is a link');
  }
}

function inTheWay(path: string, problem: string): PerdureError {
  const cure = 'and saving would delete it. Move it away, or save to another path.';
  return new PerdureError('PERDURE_EXISTS', `${path} ${problem}, ${cure}`);
}

/**
 * Writes a plan as a new folder, durably. Each file and folder gets the owner and mode of the one at
 * the same path in `old`.
 */
export function stage(
  fs: FileSystem,
  folder: string,
  plan: FolderPlan,
  old: string | undefined,
): void {
  fs.makeOneDirectory(folder);
  const oldFolder = old === undefined ? undefined : fs.details(old);
  if (oldFolder?.kind !== 'directory') old = undefined;
  // The owner always gets full access, so that this save can fill the folder and the next can remove it.
  else setFolderAccess(fs, folder, { ...oldFolder, mode: oldFolder.mode | 0o700 });
  for (const [name, content] of plan) {
    const [path, oldPath] = [join(folder, name), old && join(old, name)];
    if (content instanceof Map) stage(fs, path, content, oldPath);
    else {
      const oldFile = oldPath === undefined ? undefined : fs.details(oldPath);
      new StagedFile(fs, path, oldFile?.kind === 'file' ? oldFile : undefined).finish(content);
    }
  }
  syncDirectory(fs, folder);
}
