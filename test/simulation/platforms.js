// The rules of other platforms, as modes of the simulated disk. Each rule names what it was checked
// against. MS-FSA is Microsoft's "File System Algorithms", and libuv's functions are in src/win/fs.c.
import { withWindowsRules } from '../../dist/storage/disk/windows.js';
import { namesIn, systemError } from './disk.js';

/**
 * The fields of an entry in `RULES`:
 *
 * - `isWindows`: `LockFileEx` refuses a lock even to the handle that has it (its page in Microsoft's docs).
 * - `pinsOpenFiles`: `fs__rename` is `MoveFileExW`, which gives `EPERM` for a target that is open or a
 *   folder (MS-FSA 2.1.5.15.12), and for a folder with an open file in or below it (2.1.4.2).
 * - `deletesLate`: before libuv 1.49, `fs__unlink` only marks a file. Until its last close the name is
 *   listed, and any call on it gives `EPERM`. Later versions do the same on a disk that cannot delete
 *   an open file at once.
 * - `hasTwoIdentities`: in libuv 1.49 and 1.50, `stat` gives another `dev` than `fstat`.
 * - `fold`: gives the same result for names that the disk treats as equal. NTFS and exFAT fold case. APFS
 *   and HFS+ also fold the two ways to write an accent (Apple's APFS FAQ).
 * - `store`: the form in which a name is kept. HFS+ decomposes all characters outside three Unicode
 *   ranges (Apple's QA1173).
 * - `echoesPaths`: the `realpath` of glibc and musl keeps the caller's spelling. A FUSE disk then has
 *   one lock for each spelling, as exfat-fuse does.
 * - `hasProc`: only Linux has `/proc`, which tells whether the holder of a lease is alive.
 */
const byCase = (name) => name.toUpperCase();
const byCaseAndForm = (name) => name.normalize('NFD').toUpperCase();
const DECOMPOSED = /[^\u2000-\u2fff\uf900-\ufaff\u{2f800}-\u{2faff}]+/gu;
const decompose = (name) => name.replace(DECOMPOSED, (part) => part.normalize('NFD'));
const WINDOWS = { isWindows: true, pinsOpenFiles: true, fold: byCase };
const MOUNTED = { hasProc: true, echoesPaths: true, fold: byCase };

const RULES = {
  'Windows with Node 20': { ...WINDOWS, deletesLate: true },
  'Windows with Node 22.12': { ...WINDOWS, hasTwoIdentities: true },
  'macOS with APFS': { fold: byCaseAndForm },
  'macOS with HFS+': { fold: byCaseAndForm, store: decompose },
  'Linux with exFAT': MOUNTED,
  'Linux with a Windows share': { ...MOUNTED, pinsOpenFiles: true, deletesLate: true },
};

/** By name, what to give to `new SimulatedDisk`. */
export const PLATFORMS = Object.fromEntries(
  Object.entries(RULES).map(([name, rules]) => [
    name,
    {
      ...rules,
      name,
      calls: (disk, process) => callsUnder(rules, disk, process),
      layer: (fs) => withWindowsRules(fs, rules.isWindows ?? false),
    },
  ]),
);

const ON_ONE_PATH =
  `readText syncDirectory stat details changed readLink list listKinds modified touch
  makeDirectory makeOneDirectory removeDirectory`.split(/\s+/);

/** The calls that differ from those of a plain simulated process. */
function callsUnder(rules, disk, process) {
  const { fold, store = (name) => name } = rules;

  /** A path as the disk spells it. */
  function stored(path) {
    let [node, result] = [disk.root, ''];
    for (const given of namesIn(path)) {
      let name = store(given);
      if (node?.entries && !node.entries.has(name)) {
        const folded = fold(name);
        name = [...node.entries.keys()].find((each) => fold(each) === folded) ?? name;
      }
      node = node?.entries?.get(name);
      if (node?.onLastClose) throw systemError('EPERM');
      result += `/${name}`;
    }
    return result || '/';
  }

  const calls = Object.fromEntries(
    ON_ONE_PATH.map((name) => [name, (path, ...rest) => process[name](stored(path), ...rest)]),
  );
  return Object.assign(calls, {
    open(path, mode) {
      const fd = process.open(stored(path), mode);
      if (rules.echoesPaths) {
        const locks = (disk.find(stored(path)).locks ??= {});
        process.lockThrough(fd, (locks[path] ??= {}));
      }
      return fd;
    },
    tryLock: (fd) => !(rules.isWindows && process.hasLock(fd)) && process.tryLock(fd),
    statOpen(fd) {
      const { size, identity } = process.statOpen(fd);
      return { size, identity: rules.hasTwoIdentities ? `other ${identity}` : identity };
    },
    realPath(path) {
      const real = process.realPath(stored(path));
      return rules.echoesPaths ? process.normalize(path) : real;
    },
    rename(from, to) {
      const [source, target] = [stored(from), stored(to)];
      const [node, old] = [disk.find(source), disk.find(target)];
      const isPinned = old?.entries || old?.openCount || (node?.entries && holdsOpenFile(node));
      if (rules.pinsOpenFiles && node && isPinned) throw systemError('EPERM');
      process.rename(source, target);
    },
    remove(given) {
      const path = stored(given);
      const node = disk.find(path);
      if (node?.entries) throw systemError(rules.hasProc ? 'EISDIR' : 'EPERM');
      if (rules.deletesLate && node?.openCount) node.onLastClose = () => process.remove(path);
      else process.remove(path);
    },
  });
}

function holdsOpenFile({ entries, openCount }) {
  return entries ? [...entries.values()].some(holdsOpenFile) : openCount > 0;
}
