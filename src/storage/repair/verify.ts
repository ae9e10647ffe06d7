import { join } from 'node:path';
import { Damage } from '../damage.js';
import type { StoreFolder } from '../directory/folder.js';
import { type Identity, readHeader } from '../directory/header.js';
import { CHECKSUMS_ONLY } from '../directory/snapshot.js';
import type { File } from '../disk/file.js';
import { FrozenFolder, type ListedFile, listedFiles } from './frozen-folder.js';
import { type StoreChecker, type Survey, surveyOf } from './survey.js';

/** The suffix of a file that a repair has written, and not yet renamed into place. */
export const STAGED = '.repaired';
const STAGED_NAME = /^(\d{16})\.(journal|snapshot)\.repaired$/;

/** A problem or an oddity at one offset of one file. */
export interface Finding {
  file: string;
  offset: number;
  /** The rest of a sentence that starts with the file's name, such as `has a damaged header`. */
  problem: string;
}

export interface Report {
  /** The files that were read. */
  files: string[];
  /** The damage that was found. Empty for a healthy store. */
  faults: Finding[];
  /** Oddities that a crash or a running writer explains, and that need no repair. */
  notes: Finding[];
  /** The last generation that can be reached without a gap, at which a repair leaves the store. */
  generation: number;
  /** Whether there were, or may have been, commits after `generation`. */
  losesCommits: boolean;
  /** The highest generation that any file mentions. */
  highestGeneration: number;
  /**
   * Whether a repair was interrupted. If so, the other fields mean nothing until the repair has
   * been run again.
   */
  isMidRepair: boolean;
}

/**
 * Checks every file of a store, history included. It takes no lock and changes nothing. The checker,
 * which must be empty, is given every snapshot and commit, and throws for one that is malformed.
 */
export function verify(folder: StoreFolder, checker: StoreChecker = CHECKSUMS_ONLY): Report {
  const frozen = new FrozenFolder(folder);
  try {
    if (!unfinishedRepair(folder)) return reportOf(frozen, surveyOf(frozen, checker));
    const problem = 'belongs to a repair that has not been finished';
    return { ...MID_REPAIR, faults: [{ file: folder.identity, offset: 0, problem }] };
  } finally {
    frozen.close();
  }
}

export const MID_REPAIR: Report = {
  files: [],
  faults: [],
  notes: [],
  generation: 0,
  losesCommits: false,
  highestGeneration: 0,
  isMidRepair: true,
};

export function reportOf(frozen: FrozenFolder, survey: Survey): Report {
  const findings = (list: Damage[]) =>
    list
      .map(({ path, offset, message }) => ({ file: path, offset, problem: message }))
      .sort((a, b) => Number(a.file > b.file) - Number(a.file < b.file));
  return {
    files: listedFiles(frozen, frozen.listing).map(({ path }) => path),
    faults: findings(survey.faults),
    notes: findings(survey.notes),
    generation: survey.best.generation,
    losesCommits: !survey.isWhole,
    highestGeneration: survey.highest,
    isMidRepair: false,
  };
}

/** The staged files, oldest first. */
export function stagedFiles(folder: StoreFolder): ListedFile[] {
  const matches = folder.fs.list(folder.path).flatMap((name) => STAGED_NAME.exec(name)?.[0] ?? []);
  return matches.sort().map((name) => ({
    path: join(folder.path, name),
    kind: name.includes('journal') ? 'journal' : 'snapshot',
    generation: parseInt(name, 10),
  }));
}

/** If a repair has replaced the identity file but not yet all the other files, returns the new identity. */
export function unfinishedRepair(folder: StoreFolder): Identity | undefined {
  const staged = stagedFiles(folder);
  if (staged.length === 0) return undefined;
  const identity = readIdentityOf(folder, {
    path: folder.identity,
    kind: 'identity',
    generation: 0,
  });
  return identity && staged.some((listed) => readIdentityOf(folder, listed)?.id === identity.id)
    ? identity
    : undefined;
}

/** The store that a file belongs to, unless it is missing or its header is damaged. */
export function readIdentityOf(
  folder: StoreFolder,
  { path, kind, generation }: ListedFile,
): Identity | undefined {
  let file: File | undefined;
  try {
    return readHeader((file = folder.open(path, 'read')), kind, generation);
  } catch (error) {
    if (error instanceof Damage) return undefined;
    throw error;
  } finally {
    file?.close();
  }
}
