// The programs besides Node that some tests need. Those tests are left out where one is missing.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { delimiter, dirname, join } from 'node:path';

const DEBIAN = '/usr/lib/postgresql';
export const PYTHON = '/usr/bin/python3';

function findPostgres() {
  const versions = fs.existsSync(DEBIAN) ? fs.readdirSync(DEBIAN).sort((a, b) => b - a) : [];
  const folders = [
    ...(process.env.PATH ?? '').split(delimiter),
    ...versions.map((version) => join(DEBIAN, version, 'bin')),
  ];
  const server = folders.map((folder) => join(folder, 'postgres')).find(fs.existsSync);
  return server && dirname(fs.realpathSync(server));
}

/** The folder of the server's programs: the first on the PATH, or else Debian's newest. */
export const POSTGRES = findPostgres();

/** Debian puts it where only root's PATH leads. */
export const PGBOUNCER = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin']
  .map((folder) => join(folder, 'pgbouncer'))
  .find(fs.existsSync);

/** Gives `test`, or without a server a function that registers nothing. */
export const ifPostgres = (test) => (POSTGRES ? test : () => {});

export const hasNumPy = () => spawnSync(PYTHON, ['-c', 'import numpy']).status === 0;

/** Looks for them without loading them. tomllib comes with Python 3.11. */
export function hasPythonModules() {
  const found = "all(map(importlib.util.find_spec, ['yaml', 'msgpack', 'tomllib']))";
  return spawnSync(PYTHON, ['-c', `import importlib.util; assert ${found}`]).status === 0;
}

export const ROOT = join(import.meta.dirname, '../..');
export const FIRST_RELEASE = '7300ed3';

/** A shallow clone or an archive lacks that commit. */
export const hasFirstRelease = () =>
  spawnSync('git', ['cat-file', '-e', `${FIRST_RELEASE}^{commit}`], { cwd: ROOT }).status === 0;

/** A line for each program that is not installed. */
export const missingPrograms = () =>
  [
    !POSTGRES && "PostgreSQL's server: install Debian's postgresql, or put `postgres` on the PATH.",
    !PGBOUNCER && "PgBouncer: install Debian's pgbouncer, or put it on the PATH.",
    !hasNumPy() && `NumPy for ${PYTHON}: install Debian's python3-numpy.`,
    !hasPythonModules() &&
      `PyYAML and msgpack for ${PYTHON} 3.11 or later: install Debian's python3-yaml and python3-msgpack.`,
  ].filter(Boolean);
