// Finds out how a disk spells the names that it has. A case-insensitive disk finds `A.txt` when asked
// for `a.txt`, and a decomposing one stores `é` as `e` and an accent. Names that differ only in these
// ways are twins. Nothing here depends on the operating system, since any of them can mount such a
// disk.
import { basename, dirname, join, sep } from 'node:path';
import { codeOf, ignoreErrors } from '../../errors.js';
import { plainDisk } from './access.js';
import { isDiskFull } from './advice.js';
import type { FileInfo, FileSystem } from './file-system.js';
import { MAX_SEGMENT_BYTES, temporaryName } from './paths.js';
import { isDenied } from './permission.js';

const NOT_ASCII = /[^\0-\x7f]/;
/**
 * The Latin, Greek and Cyrillic letters whose case every case-insensitive disk ignores. Disks differ
 * on the rest.
 */
const COMMON_LETTER = /[A-Za-zÀ-ÖØ-Þà-öø-þΑ-Ρα-ρА-я]/;
/** HFS+ leaves these ranges composed. */
const NEVER_DECOMPOSED = /[\u2000-\u2fff\uf900-\ufaff\u{2f800}-\u{2faff}]/gu;
const NOT_WRITABLE = ['EROFS', 'EACCES', 'EPERM'];
/** Windows also answers for the short form of a long name, such as `REPORT~1.TXT`. */
const SHORT_NAME = /~\d+(\.|$)/;

/** What has been found out about a device. */
interface DeviceTraits {
  decomposes?: boolean;
  isCaseSensitive?: boolean;
}

const devices = new WeakMap<FileSystem, Map<string, DeviceTraits>>();

/**
 * A key that is equal for twins: segments that a case-insensitive or normalising file system treats as
 * one.
 */
export function twinKey(segment: string): string {
  if (/^[ -~]*$/.test(segment)) return segment.toLowerCase();
  return segment
    .replace(/\p{Default_Ignorable_Code_Point}/gu, '')
    .normalize('NFD')
    .toLowerCase()
    .toUpperCase()
    .toLowerCase()
    .normalize('NFD');
}

/** Whether a folder has a name in exactly this spelling, and not just a twin of it. */
export function hasExactly(fs: FileSystem, folder: string, segment: string): boolean {
  const path = join(folder, segment);
  const found = fs.stat(path);
  if (!found) return false;
  const traits = traitsOf(fs, found);
  // Even on a case-sensitive disk, single folders can be case-insensitive.
  if (traits.isCaseSensitive && !SHORT_NAME.test(segment) && !findsTwin(fs, folder, segment))
    return true;
  const twin = findTwin(fs, folder, segment, existsCarefully);
  if (twin === undefined && !SHORT_NAME.test(segment)) {
    return !COMMON_LETTER.test(segment) || (traits.isCaseSensitive ||= isStillThere(fs, path));
  }
  const stored = storedName(fs, folder, segment, twin ?? segment);
  if (stored === segment) return true;
  // On a disk that decomposes names, the two Unicode forms are one name.
  return stored?.normalize() === segment.normalize() && decomposes(fs, folder);
}

/** Another spelling of `segment` under which the folder finds something. */
function findTwin(
  fs: FileSystem,
  folder: string,
  segment: string,
  exists: typeof existsQuickly,
): string | undefined {
  return twinsOf(segment).find((twin) => exists(fs, folder, twin));
}

/**
 * The cheapest test of whether a name exists, since every read runs it. It skips `join`, and throws
 * any error.
 */
function existsQuickly(fs: FileSystem, folder: string, name: string): boolean {
  return fs.changed(folder.endsWith(sep) ? folder + name : folder + sep + name) !== undefined;
}

/**
 * Also finds a file that is being replaced. An error, such as a loop of links, counts as "no": the
 * caller's own spelling gave no error, so `name` must be a different file.
 */
function existsCarefully(fs: FileSystem, folder: string, name: string): boolean {
  try {
    return fs.stat(join(folder, name)) !== undefined;
  } catch (error) {
    if (codeOf(error) === 'EIO') throw error;
    return false;
  }
}

/**
 * Double-checks that a file exists, when `stat` finds its name but no twin of that name. That
 * usually means a case-sensitive disk. But a case-insensitive FUSE disk answers `stat` from its
 * cache for a second after a twin was removed.
 */
function isStillThere(fs: FileSystem, path: string): boolean {
  try {
    const kind = fs.details(path)?.kind;
    if (kind === 'file') fs.close(fs.open(path, 'read'));
    if (kind !== 'directory' || fs.list(path).length > 0) return true;
    return fs.list(dirname(path)).includes(basename(path));
  } catch (error) {
    if (codeOf(error) === 'EIO') throw error;
    return codeOf(error) !== 'ENOENT';
  }
}

function traitsOf(fs: FileSystem, file: FileInfo | undefined): DeviceTraits {
  const device = file?.identity.slice(0, file.identity.indexOf(':') + 1) ?? '';
  const known = devices.get(plainDisk(fs)) ?? new Map<string, DeviceTraits>();
  let traits = known.get(device);
  if (!traits) devices.set(plainDisk(fs), known.set(device, (traits = {})));
  return traits;
}

/**
 * A quick test, for a name that was found in a folder: whether a twin is found too. If so, ask
 * {@link hasExactly}.
 */
export function findsTwin(fs: FileSystem, folder: string, segment: string): boolean {
  try {
    return findTwin(fs, folder, segment, existsQuickly) !== undefined;
  } catch {
    // `hasExactly` will work out what the error means.
    return true;
  }
}

/** As `listKinds`. Where the disk has decomposed the names, they are given composed, as people type them. */
export function listAsTyped(fs: FileSystem, folder: string): ReturnType<FileSystem['listKinds']> {
  const entries = fs.listKinds(folder);
  const accented = entries.filter(({ name }) => NOT_ASCII.test(name) && name.normalize() !== name);
  if (accented.length === 0) return entries;
  const answers = (name: string) => fs.stat(join(folder, name.normalize())) !== undefined;
  if (!answers(accented[0].name) || !decomposes(fs, folder)) return entries;
  for (const entry of accented) if (answers(entry.name)) entry.name = entry.name.normalize();
  return entries;
}

/**
 * The canonical spelling of an existing path. Linux's `realpath` keeps the caller's letter case, and a
 * FUSE disk treats two spellings as two files, whose locks do not exclude each other.
 */
export function truePath(fs: FileSystem, path: string): string {
  return withStoredNames(fs, fs.realPath(path));
}

/**
 * Corrects the letter case of a path that need not exist. The path is returned unchanged, links
 * included, unless its case differs from the disk's and `realpath` does not correct that: see
 * {@link truePath}.
 */
export function inStoredCase(fs: FileSystem, path: string): string {
  let result = path;
  ignoreErrors(() => {
    let there = path;
    while (fs.changed(there) === undefined && dirname(there) !== there) there = dirname(there);
    const real = fs.realPath(there);
    const stored = withStoredNames(fs, real);
    if (stored !== real) result = join(stored, path.slice(there.length));
  });
  return result;
}

/**
 * Respells a path as the disk stores it, from its last name upwards, for as long as the folders are
 * case-insensitive. Names in a folder that we may not list stay as they are.
 */
function withStoredNames(fs: FileSystem, path: string): string {
  const [folder, name] = [dirname(path), basename(path)];
  if (folder === path) return path;
  let result = path;
  ignoreErrors(() => {
    const twin = findTwin(fs, folder, name, existsQuickly);
    if (twin === undefined && COMMON_LETTER.test(name)) return;
    const stored = (twin && storedName(fs, folder, name, twin)) ?? name;
    result = join(withStoredNames(fs, folder), stored);
  });
  return result;
}

/** The stored spelling of `segment`, given that the folder finds both it and `twin`. */
function storedName(
  fs: FileSystem,
  folder: string,
  segment: string,
  twin: string,
): string | undefined {
  const path = join(folder, twin);
  // On Windows and macOS the real path has the stored spelling, which saves listing the folder.
  const real = fs.readLink(path) === undefined ? basename(fs.realPath(path)) : twin;
  if (real !== twin) return real;
  const names = fs.list(folder);
  if (names.includes(segment)) return segment;
  const folded = twinKey(segment);
  return names.find((name) => twinKey(name) === folded);
}

/** A few twins of a name. A disk that ignores the name's case or Unicode form finds at least one of them. */
function twinsOf(segment: string): string[] {
  const common = COMMON_LETTER.exec(segment)?.[0];
  if (!NOT_ASCII.test(segment)) return common ? [segment.replace(common, otherCase)] : [];
  const letters = common ? [common] : [...new Set(segment)];
  const twins = letters.map((letter) => segment.replace(letter, otherCase));
  twins.push(segment.normalize('NFC'), segment.normalize('NFD'));
  return twins.filter((twin) => twin !== segment && Buffer.byteLength(twin) <= MAX_SEGMENT_BYTES);
}

function otherCase(letter: string): string {
  return letter === letter.toLowerCase() ? letter.toUpperCase() : letter.toLowerCase();
}

/**
 * Whether a folder that finds a name in either Unicode form also stores it decomposed, as HFS+ does
 * and APFS does not. A composed name in the folder shows that the answer is no. Otherwise a file is
 * created to find out.
 */
function decomposes(given: FileSystem, folder: string): boolean {
  const fs = plainDisk(given);
  const traits = traitsOf(fs, fs.stat(folder));
  if (traits.decomposes !== undefined) return traits.decomposes;
  const names = fs.list(folder).map((name) => name.replace(NEVER_DECOMPOSED, '-'));
  if (names.some((name) => name.normalize('NFD') !== name)) return (traits.decomposes = false);
  const probe = temporaryName('\u00e9');
  try {
    fs.close(fs.open(join(folder, probe), 'create'));
  } catch (error) {
    // We cannot test. Assuming yes is safe: the folder has no composed name that a twin could be
    // mistaken for.
    if (NOT_WRITABLE.includes(codeOf(error) ?? '') || isDiskFull(error) || isDenied(error))
      return true;
    throw error;
  }
  try {
    return (traits.decomposes = !fs.list(folder).includes(probe));
  } finally {
    ignoreErrors(() => fs.remove(join(folder, probe)));
  }
}
