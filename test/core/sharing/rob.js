import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { needs } from '../../support/needs.js';

const END_HOLDER = `const client = new (require('pg').Client)(process.argv[1]);
  client.connect().then(async () => {
    const holders = "FROM pg_locks WHERE locktype = 'advisory' AND objsubid = 1";
    const { rows } = await client.query('SELECT pid, pg_terminate_backend(pid) ' + holders);
    while ((await client.query('SELECT ' + holders + ' AND pid = $1', [rows[0].pid])).rowCount);
    await client.end();
  })`;

/**
 * Wraps `test` for tests that call `rob`. It skips their `flock` variant on a system where a deleted
 * file keeps its name while it is open, since `rob` cannot work there.
 */
export const robbing = (test) => (title, body) =>
  (/\((lockfile|postgres)\)$/.test(title) ? test : needs(test, 'deleteOpen'))(title, body);

/**
 * Makes the holder of the named locks lose them, by deleting their files or ending its session.
 * Synchronous.
 */
export function rob({ path, url }) {
  if (url) return execFileSync(process.execPath, ['-e', END_HOLDER, url]);
  for (const name of fs.readdirSync(path).filter((each) => /^perdure\.[0-9a-f]{32}\./.test(each)))
    fs.rmSync(join(path, name), { recursive: true });
}
