import { join } from 'node:path';
import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import { publishIdentity } from '../directory/creation.js';
import { FULL_CHECK_EVERY_MS } from '../directory/displacement.js';
import type { StoreFolder } from '../directory/folder.js';
import {
  encodeHeader,
  HEADER_BYTES,
  type Identity,
  newIdentity,
  readHeader,
} from '../directory/header.js';
import { removeIndex } from '../directory/index-file.js';
import { FIRST_RECORD_AT, MARK_AT } from '../directory/journal-reader.js';
import { emptyJournal } from '../directory/journal-writer.js';
import { leaseLost, Locks } from '../directory/locks.js';
import { frame, Kind, NO_PAYLOAD } from '../directory/record.js';
import { CHECKSUMS_ONLY } from '../directory/snapshot.js';
import { syncDirectory } from '../disk/directory-sync.js';
import type { File } from '../disk/file.js';
import { lockTimeout } from '../disk/lock.js';
import { randomBytes } from '../disk/paths.js';
import { publish } from '../disk/publish.js';
import { rename } from '../disk/rename.js';
import { FrozenFolder, type ListedFile, listedFiles } from './frozen-folder.js';
import { type Route, type StoreChecker, type Survey, surveyOf } from './survey.js';
import {
  MID_REPAIR,
  readIdentityOf,
  type Report,
  reportOf,
  STAGED,
  stagedFiles,
  unfinishedRepair,
} from './verify.js';

// If the latest state can be read from undamaged files, a repair only sets the damaged ones aside, and
// running processes are not affected. Otherwise it builds a new store, with a new id, in the same
// directory:
//
// 1. Stage a copy of all commits up to the first gap, under names that nothing reads.
// 2. Replace the identity file. Until this step nothing has changed. After it, the old files and the
//    processes that have them open are refused, and if this repair is interrupted the next one
//    finishes it.
// 3. Set the old files aside.
// 4. Rename the staged files into place. The one at which reading starts goes last.

const COPY_BYTES = 1 << 20;
const BUSY_POLL_MS = 10;

export interface RepairOptions {
  /** As for `verify`. */
  checker?: StoreChecker;
  lockTimeoutMs?: number;
  /** Called under the lock with the findings, before anything is changed. Throw to cancel the repair. */
  approve?(report: Report): void;
}

export interface Repaired {
  /** What was found, before the repair. */
  found: Report;
  /** Whether processes that have the store open must open it again. */
  isRebuilt: boolean;
  /** The paths under which the files that were taken out are kept. */
  originals: string[];
}

/** Makes a working store of all commits up to the first gap. Damaged files are renamed, not deleted. */
export function repair(folder: StoreFolder, options: RepairOptions = {}): Repaired {
  const { lockTimeoutMs = 30_000 } = options;
  // Read the headers before creating any lock file, so that a store of a newer format is left untouched.
  const preview = new FrozenFolder(folder);
  preview.close();
  const locks = new Locks(folder, preview.storeIdentity.locking);
  try {
    // The compaction lock first, because a running compaction may need the commit lock to finish.
    awaitCompaction(folder, locks, lockTimeoutMs);
    locks.acquire(lockTimeoutMs);
    const lockedAt = folder.fs.now();
    // What an interrupted repair did must be durable before anything builds on it.
    syncDirectory(folder.fs, folder.path);
    const unfinished = unfinishedRepair(folder);
    if (unfinished)
      return { found: MID_REPAIR, isRebuilt: true, originals: swap(folder, unfinished) };
    return repairLocked(folder, options, () => {
      // Hold the lock for `FULL_CHECK_EVERY_MS`. After that, every writer makes a full check for
      // displacement before its next write, and so sees the new identity.
      while (folder.fs.now() <= lockedAt + FULL_CHECK_EVERY_MS)
        folder.fs.sleep(FULL_CHECK_EVERY_MS / 10);
      if (!locks.commit.isIntact() || !locks.compaction.isIntact()) throw leaseLost(folder.path);
    });
  } finally {
    locks.close();
  }
}

function awaitCompaction(
  { fs, path }: StoreFolder,
  { compaction }: Locks,
  timeoutMs: number,
): void {
  for (const deadline = fs.now() + timeoutMs; !compaction.tryAcquire(); fs.sleep(BUSY_POLL_MS)) {
    if (fs.now() < deadline) continue;
    const what = `the compaction lock of ${path}`;
    throw lockTimeout(what, timeoutMs, compaction.holder(), 'Try again when it is done.');
  }
}

function repairLocked(folder: StoreFolder, options: RepairOptions, fence: () => void): Repaired {
  const old = new FrozenFolder(folder);
  try {
    const survey = surveyOf(old, options.checker ?? CHECKSUMS_ONLY);
    const found = reportOf(old, survey);
    if (found.faults.length === 0) return { found, isRebuilt: false, originals: [] };
    // A snapshot that disagrees also means a rebuild: a process that loaded it would carry its wrong
    // values into the next snapshot.
    const isRebuilt =
      !survey.isWhole || !survey.best.isUndamaged || survey.disagreements.length > 0;
    if (isRebuilt) refuseBadBlocks(survey);
    options.approve?.(found);
    removeLeftovers(folder);
    if (!isRebuilt) return { found, isRebuilt, originals: setAsideDamaged(old, survey) };
    const identity = newIdentity(old.storeIdentity.locking);
    try {
      stage(old, survey.best, identity);
      fence();
    } catch (error) {
      ignoreErrors(() => removeLeftovers(folder));
      throw error;
    }
    replaceIdentity(old, identity, identity.id);
    old.close();
    return { found, isRebuilt, originals: swap(folder, identity) };
  } finally {
    old.close();
  }
}

/**
 * Throws if the disk has bad blocks. A later read or a rescue tool may still recover their data, so
 * the repair must not drop it.
 */
function refuseBadBlocks({ faults }: Survey): void {
  const fault = faults.find(({ cause }) => codeOf(cause) === 'EIO');
  if (!fault) return;
  throw new PerdureError(
    'PERDURE_CORRUPT',
    `${fault.describe()}. Nothing was changed: copy the directory to a sound disk, with a tool that goes on past bad blocks, and repair the copy.`,
    fault,
  );
}

/** Removes staged files, whose writers are gone since we hold both locks, and the index file. */
function removeLeftovers(folder: StoreFolder): void {
  const paths = [...stagedFiles(folder).map(({ path }) => path), ...folder.list().temporaries];
  for (const path of paths) folder.fs.remove(path);
  removeIndex(folder);
}

/**
 * Sets aside the damaged files, and the history that is older than the damage. The latest state
 * needs neither.
 */
function setAsideDamaged(old: FrozenFolder, { faults, best }: Survey): string[] {
  const tag = randomBytes(4).toString('hex');
  const isFaulty = (path: string) => faults.some((fault) => fault.path === path);
  const isCutOff = ({ kind, generation }: ListedFile) =>
    generation < best.undamagedSince + Number(kind === 'journal');
  if (isFaulty(old.identity)) replaceIdentity(old, old.storeIdentity, tag);
  for (const listed of listedFiles(old, old.listing)) {
    if (listed.kind === 'identity' || !(isFaulty(listed.path) || isCutOff(listed))) continue;
    rename(old.fs, listed.path, old.setAsidePath(listed.path, tag));
    // Snapshots are moved first. The sync keeps a power cut from leaving one without its journal.
    syncDirectory(old.fs, old.path);
  }
  return originalsOf(old, tag);
}

/** Step 1: copies the route's files under staged names, with the new identity in their headers. */
function stage(old: FrozenFolder, route: Route, identity: Identity): void {
  const { fs } = old;
  if (route.base > 0) {
    const file = old.open(old.snapshot(route.base));
    const header = { ...readHeader(file, 'snapshot', route.base), ...identity };
    const parts = copy([encodeHeader('snapshot', header)], file, HEADER_BYTES, file.size());
    publish(fs, file.path + STAGED, parts);
  }
  const journals = route.journals.filter(({ first, last }) => last >= first);
  for (const { first, last, end } of journals) {
    const file = old.open(old.journal(first));
    const header = { ...readHeader(file, 'journal', first), ...identity };
    const record = (kind: number) =>
      frame({ kind, generation: last, synced: last }, NO_PAYLOAD, header.salt);
    const start = Buffer.alloc(FIRST_RECORD_AT);
    encodeHeader('journal', header).copy(start);
    record(Kind.mark).copy(start, MARK_AT);
    publish(fs, file.path + STAGED, copy([start], file, FIRST_RECORD_AT, end, [record(Kind.seal)]));
  }
  // New commits go to a journal with a new salt, so that no record of a lost commit is valid in it.
  const first = route.generation + 1;
  publish(fs, old.journal(first) + STAGED, [emptyJournal(identity, first)]);
}

/**
 * Step 2. The old file is kept by copying it, not renaming it, so the directory always has an identity
 * file.
 */
function replaceIdentity(old: FrozenFolder, identity: Identity, tag: string): void {
  if (old.listing.hasIdentity) {
    const file = old.open(old.identity);
    publish(old.fs, old.setAsidePath(file.path, tag), copy([], file, 0, file.size()));
    // Windows does not replace a file that is open.
    old.release(file.path);
  }
  publishIdentity(old, identity);
}

/** Steps 3 and 4. Returns the paths of the files that were set aside. */
function swap(folder: StoreFolder, identity: Identity): string[] {
  const { fs } = folder;
  const tag = identity.id;
  for (const listed of listedFiles(folder, folder.list())) {
    if (readIdentityOf(folder, listed)?.id !== identity.id)
      rename(fs, listed.path, folder.setAsidePath(listed.path, tag));
  }
  for (const { path } of stagedFiles(folder).reverse()) {
    syncDirectory(fs, folder.path);
    rename(fs, path, path.slice(0, -STAGED.length));
  }
  syncDirectory(fs, folder.path);
  return originalsOf(folder, tag);
}

function* copy(
  before: Buffer[],
  file: File,
  start: number,
  end: number,
  after: Buffer[] = [],
): Generator<Buffer> {
  yield* before;
  for (let at = start; at < end; at += COPY_BYTES) {
    const bytes = Buffer.allocUnsafe(Math.min(COPY_BYTES, end - at));
    if (file.read(bytes, at) < bytes.length) throw new Error(`${file.path} has shrunk`);
    yield bytes;
  }
  yield* after;
}

function originalsOf(folder: StoreFolder, tag: string): string[] {
  const { fs, path } = folder;
  const names = fs.list(path).filter((name) => name.endsWith(folder.setAsidePath('', tag)));
  return names.sort().map((name) => join(path, name));
}
