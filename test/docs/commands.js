// Runs the `perdure` commands and the SQL that a manual shows.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore } from 'perdure';
import { newPath, PATIENCE_MS } from '../support/index.js';
import { needs } from '../support/needs.js';
import { open } from '../support/places.js';
import { sharedServer } from '../support/postgres.js';
import { ROOT } from '../support/programs.js';
import { run } from './samples.js';

const COMMAND = /^(?:npx )?perdure .*/gm;

/** Runs the `perdure` commands among these lines, and gives what they print. */
export function shell(lines, cwd) {
  const script = [
    'npx() { "$@"; }; perdure() { "$NODE" "$MAIN" "$@"; }',
    ...lines.match(COMMAND),
  ].join('\n');
  const env = { ...process.env, NODE: process.execPath, MAIN: join(ROOT, 'dist/cli/main.js') };
  const options = { cwd, env, encoding: 'utf8', timeout: PATIENCE_MS };
  const { status, stdout, stderr } = spawnSync('sh', ['-ec', script], options);
  assert.equal(status, 0, stderr);
  return stdout;
}

function folderWithStore(path) {
  const cwd = newPath();
  const store = openStore(join(cwd, path));
  store.dict('users').set('ada', 'Lovelace');
  store.close();
  return cwd;
}

/** Registers the tests. `blockOf(name, language)` gives the first code block in that language on that page. */
export function testCommands(test, blockOf) {
  const codeOf = (name, language) => blockOf(name, language).code;
  const withShell = needs(test, 'shell');
  const [ofCli, ofShelf] = ['cli.md', 'shelf.md'].map((name) => codeOf(name, 'sh'));
  const ofTree = codeOf('tree.md', 'console');
  const ofReadme = codeOf('README.md', 'console');

  test("the README's first sample prints what the README shows", () => {
    const [sample, cwd] = [blockOf('README.md', 'js'), newPath()];
    const transcript = [1, 2].map(() => `$ node visits.mjs\n${run(sample, cwd).stdout}Killed\n`);
    assert.equal(ofReadme, transcript.join(''));
  });

  withShell('the commands of cli.md run', () => {
    assert.match(shell(ofCli, folderWithStore('state')), /Lovelace/);
  });

  withShell('the commands of shelf.md run', () => {
    const cwd = newPath();
    fs.mkdirSync(cwd);
    fs.writeFileSync(join(cwd, 'results.csv'), 'loss\n0.25\n');
    assert.match(shell(ofShelf, cwd), /0\.25[^]*No problems/);
  });

  withShell('the command of tree.md prints what the page shows', () => {
    const cwd = newPath();
    run(blockOf('tree.md', 'ts'), cwd);
    const [, command, shown] = /^\$ (.*)\n([^]*)/.exec(ofTree);
    assert.equal(shell(command, cwd), shown);
  });

  const [copying, deleting] = ['sh', 'sql'].map((language) => codeOf('postgres.md', language));

  needs(
    test,
    'postgres',
    'shell',
  )('the commands of postgres.md copy a store, and its SQL deletes it', async () => {
    const server = await sharedServer();
    const lines = copying.replaceAll(/postgres:\/\/[^?\s]+/g, server.url);
    assert.match(shell(lines, folderWithStore('state/crawl')), /users/);
    const place = { url: server.url, name: 'crawl' };
    const store = open(place);
    store.dict('users').set('grace', 'Hopper');
    store.close();
    const rowCounts = async () => {
      const tables = ['stores', 'commits', 'files', 'chunks'];
      const all = await Promise.all(
        tables.map((name) => server.sql(`TABLE perdure.perdure_${name}`)),
      );
      return all.map((rows) => rows.length);
    };
    assert.ok(!(await rowCounts()).includes(0));
    await server.sql(deleting);
    assert.deepEqual(await rowCounts(), [0, 0, 0, 0]);
  });
}
