import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { damageCommit, itemsAt, stateOf, storeWith } from '../storage/directory/damaged.js';
import { startProcess } from '../support/children.js';
import { coded, contentsOf, filesOf, newPath } from '../support/index.js';
import { needs } from '../support/needs.js';
import {
  fails,
  inTerminal,
  json,
  MAIN,
  ok,
  run,
  startProgram,
  storeOf,
  UNMEASURED,
  using,
} from './run.js';
import { startInThread } from './thread.js';

const at = (generation) => ({ generation, items: itemsAt(generation) });

test('verify names the file and the offset, and repair needs a yes', async () => {
  const path = await storeWith(12, [4]);
  assert.match(ok('verify', path), /^No damage in 4 files, up to generation 12/);
  assert.equal(json('repair', path).isRepaired, false);
  const store = openStore(path);
  const file = damageCommit(path, 10);
  const before = contentsOf(path);
  const { status, stdout } = run('verify', path, '--json');
  const [fault] = JSON.parse(stdout).faults;
  assert.deepEqual([status, fault.file], [3, file]);
  fails(3, ['inspect', path], `at offset ${fault.offset}`, 'perdure repair');
  fails(5, ['repair', path, { input: 'y\n' }], `offset ${fault.offset}`, '3 commits', '--yes');
  assert.deepEqual(contentsOf(path), before);
  store.transaction(() => fails(6, ['repair', path, '--yes', '--lock-timeout', 10]));
  assert.match(ok('repair', path, '--yes'), /generation 9[^]*Restart[^]*\.original\n$/);
  assert.throws(() => store.list('items').push('fork'), coded('WRITE_FAILED', 'repaired'));
  assert.deepEqual(stateOf(path), at(9));
  store.close();
});

test('verify decodes every entry, in a commit and in a snapshot', async () => {
  const path = await storeWith(3);
  const store = openStore(path, { history: 0 });
  // A packed entry: its creation stamp, and then a value with an unknown tag.
  const edit = { type: 'set', key: 1, item: '\x93\x04\x00\x91\xe0' };
  store.engine.write((draft) => draft.perform({ type: 'edit', id: 0, path: [], edit }));
  assert.match(run('verify', path).stdout, /^damage: .*journal.*entry items\[1\]/);
  await store.compact();
  store.close();
  assert.match(run('verify', path).stdout, /^damage: .*snapshot.*entry items\[1\]/);
});

test('a second compact with --history 0 frees the history, as the first advises', async () => {
  const path = await storeWith(12, [4]);
  assert.match(ok('compact', path), /--history/);
  const { oldestGeneration, diskBytes, diskBytesBefore } = json('compact', path, '--history', 0);
  assert.deepEqual([oldestGeneration, diskBytes < diskBytesBefore], [12, true]);
  assert.deepEqual(stateOf(path), at(12));
});

test('compact keeps as much history as there is, unless told otherwise', async () => {
  const path = await storeWith(12, [2, 4, 6, 8], { history: 3 });
  const { snapshotGeneration, oldestGeneration } = json('compact', path);
  assert.deepEqual([snapshotGeneration, oldestGeneration], [12, 4]);
  using(path, (store) => store.list('items').push('item-13.'));
  assert.equal(json('compact', path, '--history', 0).oldestGeneration, 13);
  assert.deepEqual(stateOf(path), at(13));
});

test('backup and restore write a new store, and never over one', async () => {
  const [path, backup, past] = [await storeWith(9, [4]), newPath(), newPath()];
  assert.equal(json('backup', path, backup).generation, 9);
  assert.equal(json('restore', path, past, '--at', 3).generation, 3);
  fails(5, ['backup', path, past], 'already holds a store');
  assert.deepEqual([stateOf(backup), stateOf(past), stateOf(path)], [at(9), at(3), at(9)]);
});

test('restore in place is one more commit, which running programs see', async () => {
  const path = await storeWith(9);
  using(path, (store) => {
    const items = store.list('items');
    store.set('later').add(1);
    fails(5, ['restore', path, '--at', 4], '--yes');
    assert.equal(json('restore', path, '--at', 4, '--yes').generation, 12);
    store.refresh();
    assert.deepEqual([store.names(), [...items]], [['items'], itemsAt(4)]);
  });
  using(path, () => {}, { migrations: [{ name: 'v2', run() {} }] });
  fails(2, ['restore', path, '--at', 9, '--yes'], "'v2'");
  assert.deepEqual(stateOf(path), { generation: 13, items: itemsAt(4) });
});

test('unlock frees a stuck lease and names its holder', async () => {
  assert.match(ok('unlock', await storeWith(2)), /flock, which needs no unlocking/);
  const path = await storeWith(2, [], { locking: 'lockfile' });
  assert.equal(ok('unlock', path), 'No lease is held.\n');
  const holder = startProcess(({ openStore, say, pause }, path) => {
    const store = openStore(path);
    try {
      store.transaction(() => [store.list('items').push('stuck'), say('holding'), pause()]);
    } catch (error) {
      say(error.code);
    }
  }, path);
  await holder.next();
  assert.match(
    ok('unlock', path),
    RegExp(`Freed the commit lease of process ${holder.pid} on .* running`),
  );
  using(path, (store) => store.list('items').push('item-3.'), { lockTimeout: 0 });
  holder.resume();
  assert.equal(await holder.next(), 'PERDURE_WRITE_FAILED');
  assert.deepEqual(stateOf(path), at(3));
});

test('unlock leaves a lease that is being renewed, unless forced', async () => {
  const path = await storeWith(2, [], { locking: 'lockfile' });
  const store = openStore(path);
  await store.withLock('job', async (lost) => {
    const gentle = await startInThread(['unlock', path]);
    assert.deepEqual([gentle.status, lost.aborted], [6, false]);
    assert.equal(json('unlock', path, '--force').leases[0].isFreed, true);
    assert.deepEqual(filesOf(path, '.lease'), []);
  });
  store.close();
});

needs(test, 'terminal')('on a terminal, repair asks: Enter and Ctrl-C say no', async () => {
  const path = await storeWith(6);
  damageCommit(path, 4);
  const before = contentsOf(path);
  for (const key of ['\r', '\x03', 'y']) {
    assert.deepEqual(contentsOf(path), before);
    const variables = { ...(key !== '\r' && UNMEASURED), TERM: 'xterm', STORE: path };
    const terminal = inTerminal('"$NODE" "$MAIN" repair "$STORE"', variables);
    await terminal.until('Repair the store?');
    assert.match(terminal.stdout, /Generation 3 can be rebuilt/);
    terminal.child.stdin.write(key);
    assert.equal(await terminal.exit, key === 'y' ? 0 : 5);
  }
  assert.deepEqual(stateOf(path), at(3));
});

needs(test, 'terminal')('repair stops if more is lost by the time of the answer', async () => {
  const path = await storeWith(6);
  damageCommit(path, 5);
  const terminal = inTerminal('"$NODE" "$MAIN" repair "$STORE"', { STORE: path });
  await terminal.until('Repair the store?');
  damageCommit(path, 3);
  terminal.child.stdin.write('y');
  assert.deepEqual([await terminal.exit, filesOf(path, '.original')], [5, []]);
});

needs(test, 'terminal')(
  'long work shows a bar on a terminal, which stays out of the results',
  async () => {
    const path = storeOf((store) => store.list('l').push(...Array(5000).fill('x'.repeat(99))));
    const file = newPath();
    // The slow reader makes the export outlast the delay before the progress bar appears.
    const reader = `head -c 1 >"$FILE"; sleep 0.4; cat >>"$FILE"`;
    const line = `"$NODE" "$MAIN" export "$STORE" | (${reader})`;
    const terminal = inTerminal(line, { STORE: path, FILE: file });
    assert.equal(await terminal.exit, 0);
    assert.match(terminal.stdout, /Exporting \[[#-]{30}\] \d+%/);
    assert.ok(terminal.stdout.endsWith('\r\x1b[K'));
    const piped = startProgram(process.execPath, [MAIN, 'export', path], { env: UNMEASURED });
    piped.child.stdout.once('data', async () => {
      piped.child.stdout.pause();
      await sleep(400);
      piped.child.stdout.resume();
    });
    assert.equal(await piped.exit, 0);
    assert.deepEqual([piped.stdout, piped.stderr], [fs.readFileSync(file, 'utf8'), '']);
  },
);

test.run();
