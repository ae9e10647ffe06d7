// What some tests need besides Node. Where it is missing they are left out, and `run.js` says so.
//
//   needs(test, 'symlinks', 'modes')('a whole test', () => {});
//   if (canCheck('modes')) assert.equal(mode, 0o600); // one part of a test
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { findProgram, FIRST_RELEASE, PGBOUNCER, POSTGRES, PYTHON, succeeds } from './programs.js';

const isPosix = process.platform !== 'win32';

/** Runs `probe` on the disk that the tests use. It gets the path of an empty file, and of its folder. */
const onDisk = (probe) => () => {
  const folder = fs.mkdtempSync(join(tmpdir(), 'perdure-probe-'));
  const file = join(folder, 'file');
  fs.writeFileSync(file, '');
  try {
    return probe(file, folder);
  } catch (error) {
    if (!error.syscall) throw error;
    return false;
  } finally {
    fs.rmSync(folder, { recursive: true, force: true });
  }
};

/**
 * The needs, by name. `probe` tells whether the system has the need. `what` completes the message
 * "Left out (3 tests), for lack of". A missing need fails CI, unless it has `isOptional`.
 */
export const NEEDS = {
  postgres: {
    what: "PostgreSQL's server, on Linux or macOS: install postgresql, or put `postgres` on the PATH.",
    // The server refuses a data directory that it cannot make private.
    probe: () => POSTGRES && has('modes'),
  },
  pgbouncer: {
    what: 'PgBouncer, on Linux or macOS: install pgbouncer, or put it on the PATH.',
    probe: () => PGBOUNCER,
  },
  numpy: {
    what: `NumPy for Python 3, on Linux or macOS: on Debian, install python3-numpy.`,
    probe: () => succeeds(PYTHON, '-c', 'import numpy'),
  },
  pythonModules: {
    what: `PyYAML and msgpack for Python 3.11 or later, on Linux or macOS: on Debian, install python3-yaml and python3-msgpack.`,
    // Looks for them without loading them. tomllib comes with Python 3.11.
    probe() {
      const found = "all(map(importlib.util.find_spec, ['yaml', 'msgpack', 'tomllib']))";
      return succeeds(PYTHON, '-c', `import importlib.util; assert ${found}`);
    },
  },
  history: {
    what: `git, tar and the commit ${FIRST_RELEASE}: clone with git, and run git fetch --unshallow.`,
    probe: () =>
      succeeds('git', 'cat-file', '-e', `${FIRST_RELEASE}^{commit}`) &&
      succeeds('tar', '--version'),
  },
  shell: {
    what: 'sh and bash, with ulimit and the POSIX commands.',
    probe: () => findProgram('sh') && findProgram('bash'),
  },
  flockCommand: { what: 'the flock command of util-linux.', probe: () => findProgram('flock') },
  terminal: {
    what: 'a terminal from the script command of util-linux.',
    probe: () => /util-linux/.test(spawnSync('script', ['--version']).stdout),
    isOptional: true,
  },
  mount: {
    what: 'the right to mount a tmpfs under the unshare command of Linux.',
    probe: () => succeeds('unshare', '-Urm', 'mount', '-t', 'tmpfs', 'none', tmpdir()),
    isOptional: true,
  },
  root: {
    what: 'the rights of root, to act as other users.',
    probe: () => process.geteuid?.() === 0,
    isOptional: true,
  },
  signals: {
    what: 'POSIX signals, which stop a process or can be caught.',
    probe: () => isPosix,
  },
  proc: {
    what: "Linux's /proc.",
    probe: () => process.platform === 'linux' && fs.existsSync('/proc/self/fd'),
  },
  devFull: {
    what: '/dev/full.',
    probe: () => isPosix && fs.existsSync('/dev/full'),
    isOptional: true,
  },
  symlinks: {
    what: 'symbolic links: on Windows, turn on Developer Mode.',
    probe: onDisk((file) => {
      fs.symlinkSync('file', `${file}.link`);
      return fs.readlinkSync(`${file}.link`) === 'file';
    }),
  },
  folderLinks: {
    what: 'links to folders: symbolic links, or junctions on Windows.',
    probe: onDisk((file, folder) => {
      fs.mkdirSync(join(folder, 'target'));
      fs.symlinkSync(join(folder, 'target'), `${file}.link`, 'junction');
      return fs.lstatSync(`${file}.link`).isSymbolicLink();
    }),
  },
  hardLinks: {
    what: 'a disk with hard links.',
    probe: onDisk((file) => (fs.linkSync(file, `${file}.link`), true)),
  },
  fifos: {
    what: 'the mkfifo command, and a disk that takes named pipes.',
    probe: onDisk((file) => isPosix && succeeds('mkfifo', `${file}.pipe`)),
  },
  modes: {
    what: 'a disk with POSIX modes and owners.',
    probe: onDisk((file) => {
      fs.chmodSync(file, 0o640);
      return (fs.statSync(file).mode & 0o777) === 0o640;
    }),
  },
  caseSensitive: {
    what: 'a disk that tells upper from lower case.',
    probe: onDisk((_, folder) => !fs.existsSync(join(folder, 'FILE'))),
  },
  anyName: {
    what: 'file names that Windows forbids.',
    probe: onDisk((file) => isPosix && (fs.writeFileSync(`${file}:*?"<>|\\\n`, ''), true)),
  },
  longPaths: {
    what: 'paths of more than 260 characters, which Wine cannot resolve.',
    probe: onDisk((file) => {
      const long = file + 'x'.repeat(250);
      fs.renameSync(file, long);
      return fs.realpathSync.native(long);
    }),
  },
  deleteOpen: {
    what: 'a system on which an open file is gone once it is deleted: on Windows, NTFS and a newer Node.',
    probe: onDisk((file, folder) => {
      const fd = fs.openSync(file, 'r');
      try {
        fs.unlinkSync(file);
        return fs.readdirSync(folder).length === 0;
      } finally {
        fs.closeSync(fd);
      }
    }),
  },
  // Decided by platform and not by trying it, since Wine allows some renames that Windows refuses.
  renameOpen: {
    what: 'a system that lets a rename replace an open file, or move its folder.',
    probe: () => isPosix,
  },
};

const found = new Map();

export function has(need) {
  if (!found.has(need)) found.set(need, Boolean(NEEDS[need].probe()));
  return found.get(need);
}

/** Matches the lines by which a test file tells `run.js` what it has left out. */
export const LEFT_OUT = /Left out: a (test|check) that needs (\w+)$/gm;
const report = (unit, need) => console.log(`Left out: a ${unit} that needs ${need}`);

/** Returns `test` if all these needs are met. Otherwise returns a function that reports a test as left out. */
export function needs(test, ...all) {
  const missing = all.find((need) => !has(need));
  return missing ? () => report('test', missing) : test;
}

const reportedCalls = new Set();

/** Whether the needs for one part of a test are met. If not, it reports that once for each call site. */
export function canCheck(...all) {
  const missing = all.find((need) => !has(need));
  if (!missing) return true;
  const caller = new Error().stack.split('\n')[2];
  if (!reportedCalls.has(caller)) report('check', missing);
  reportedCalls.add(caller);
  return false;
}
