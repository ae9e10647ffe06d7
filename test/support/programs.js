// Finds the programs besides Node that some tests need. `needs.js` leaves those tests out where one is missing.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { delimiter, dirname, join } from 'node:path';

/**
 * Looks on the PATH and in `otherFolders`. Finds nothing on Windows, as the tests need a POSIX shell
 * for these.
 */
export function findProgram(name, otherFolders = []) {
  if (process.platform === 'win32') return undefined;
  const folders = [...(process.env.PATH ?? '').split(delimiter), ...otherFolders];
  return folders.map((folder) => join(folder, name)).find(fs.existsSync);
}

/**
 * Where Debian, Homebrew and Postgres.app keep a folder for each version, and the prefix of that
 * folder's name.
 */
const POSTGRES_HOMES = [
  ['/usr/lib/postgresql', ''],
  ['/opt/homebrew/opt', 'postgresql@'],
  ['/usr/local/opt', 'postgresql@'],
  ['/Applications/Postgres.app/Contents/Versions', ''],
];

function findPostgres() {
  const folders = POSTGRES_HOMES.filter(([home]) => fs.existsSync(home)).flatMap(([home, prefix]) =>
    fs
      .readdirSync(home)
      .filter((name) => name.startsWith(prefix))
      .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }))
      .map((name) => join(home, name, 'bin')),
  );
  const server = findProgram('postgres', folders);
  return server && dirname(fs.realpathSync(server));
}

/** The folder of the server's programs: the first on the PATH, or else the newest that is installed. */
export const POSTGRES = findPostgres();

/** Debian installs PgBouncer in /usr/sbin, which is only on root's PATH. */
export const PGBOUNCER = findProgram('pgbouncer', ['/usr/sbin']);

/** On Linux, use the system's Python even if another is first on the PATH: Debian's packages install there. */
export const PYTHON =
  (process.platform !== 'linux' && findProgram('python3')) || '/usr/bin/python3';

export const ROOT = join(import.meta.dirname, '../..');
export const FIRST_RELEASE = '7300ed3';

export const succeeds = (program, ...args) => spawnSync(program, args, { cwd: ROOT }).status === 0;
