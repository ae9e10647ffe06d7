import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import type { SnapshotWriter } from '../backend.js';
import { Damage } from '../damage.js';
import { syncAncestors } from '../disk/directory-sync.js';
import type { Locking } from '../disk/locking.js';
import { publish } from '../disk/publish.js';
import { BlobFiles } from './blobs.js';
import { holdsStore, type StoreFolder } from './folder.js';
import { encodeHeader, type Identity, newHeader, newIdentity, readHeader } from './header.js';
import { createJournal } from './journal-writer.js';
import { Locks } from './locks.js';
import { NewSnapshot } from './snapshot.js';

// The identity file, `perdure.store`, is published last, and only a repair replaces it. If every other
// file is lost, it shows that a store was here, so the directory is not mistaken for a new one.

/** The identity of the store in a folder, or undefined if there is none. */
export function readIdentity(folder: StoreFolder): Identity | undefined {
  const listing = folder.list();
  if (!holdsStore(listing)) return undefined;
  const journal = listing.journals.at(-1);
  try {
    // A crash during creation leaves only the journal, whose header holds the same identity.
    const isFromJournal = !listing.hasIdentity && journal !== undefined;
    const file = folder.open(isFromJournal ? folder.journal(journal) : folder.identity, 'read');
    try {
      return isFromJournal ? readHeader(file, 'journal', journal) : readHeader(file, 'identity', 0);
    } finally {
      file.close();
    }
  } catch (error) {
    if (!(error instanceof Damage)) throw error;
    if (journal !== undefined || listing.snapshots.length > 0) throw error.toError(0);
    throw new PerdureError(
      'PERDURE_NOT_A_STORE',
      `${folder.identity} was not written by perdure. Nothing was changed: move it away, or choose another directory.`,
    );
  }
}

/** The identity in the identity file, if it is readable and differs from ours, as it does after a repair. */
export function readOtherIdentity(folder: StoreFolder, identity: Identity): Identity | undefined {
  try {
    const file = folder.open(folder.identity, 'read');
    try {
      const found = readHeader(file, 'identity', 0);
      return found.id === identity.id ? undefined : found;
    } finally {
      file.close();
    }
  } catch (error) {
    if (error instanceof Damage) return undefined;
    throw error;
  }
}

export function publishIdentity(folder: StoreFolder, identity: Identity): void {
  publish(folder.fs, folder.identity, [encodeHeader('identity', newHeader(identity, 0))]);
}

/** Makes an empty store, unless another process has just done so. */
export function createStore(
  folder: StoreFolder,
  locking: Locking,
  lockTimeoutMs: number,
): Identity {
  const locks = new Locks(folder, locking);
  try {
    locks.acquireToCreate(lockTimeoutMs);
    const existing = readIdentity(folder);
    if (existing) return existing;
    const identity = newIdentity(locking);
    syncAncestors(folder.fs, folder.path);
    createJournal(folder, identity, 1);
    publishIdentity(folder, identity);
    return identity;
  } finally {
    locks.close();
  }
}

/**
 * Starts a backup: a new store whose history begins with a snapshot. The journal is created first, so
 * a copy that a crash interrupts is refused for its missing snapshot, and never mistaken for an empty
 * store.
 */
export function startCopy(
  folder: StoreFolder,
  locking: Locking,
  generation: number,
  lockTimeoutMs: number,
): SnapshotWriter {
  const { fs } = folder;
  const identity = newIdentity(locking);
  const refuseExisting = () => {
    if (!holdsStore(folder.list())) return;
    throw new PerdureError(
      'PERDURE_EXISTS',
      `${folder.path} already holds a store. Choose a new directory, or remove that one first.`,
    );
  };
  try {
    fs.makeDirectory(folder.path);
  } catch (error) {
    throw isFileInTheWay(error) ? notADirectory(folder.path, error) : error;
  }
  refuseExisting();
  const locks = new Locks(folder, locking);
  try {
    locks.acquireToCreate(lockTimeoutMs);
    refuseExisting();
  } catch (error) {
    locks.close();
    throw error;
  }
  let snapshot: NewSnapshot | undefined;
  const abort = () => {
    snapshot?.discard();
    for (const path of [
      folder.identity,
      folder.snapshot(generation),
      folder.journal(generation + 1),
    ]) {
      ignoreErrors(() => fs.remove(path));
    }
    locks.close();
  };
  try {
    syncAncestors(fs, folder.path);
    createJournal(folder, identity, generation + 1);
    if (generation > 0) snapshot = new NewSnapshot(folder, identity, generation);
  } catch (error) {
    abort();
    throw error;
  }
  const finish = () => {
    snapshot?.publish();
    publishIdentity(folder, identity);
    locks.close();
  };
  return {
    isOverdue: false,
    blobs: new BlobFiles(folder),
    write: (chunk) => snapshot?.write(chunk),
    finish,
    abort,
  };
}

export function isFileInTheWay(error: unknown): boolean {
  return codeOf(error) === 'EEXIST' || codeOf(error) === 'ENOTDIR';
}

export function notADirectory(path: string, cause: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_A_STORE',
    `${path} is a file or lies inside one, and a store is a directory. Nothing was changed: choose another path.`,
    cause,
  );
}
