// The command line with connection URLs, and attachments in rows.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { openStore } from 'perdure';
import { test } from 'uvu';
import { fails, fileOf, json, ok, run, start, storeOf } from '../../cli/run.js';
import { compactWrongly } from '../../cli/wrong-snapshot.js';
import { startProcess } from '../../support/children.js';
import { coded, newPath } from '../../support/index.js';
import { open } from '../../support/places.js';
import { closedPort, PASSWORD, placeOn, sharedServer, urlAt } from '../../support/postgres.js';
import { sessionsOf } from './clients.js';

const server = await sharedServer();
const urlOf = (name) => `${server.url}?store=${name}`;
const bytes = randomBytes(1_200_000);

test('copy takes a store there and back, with its generation, migrations and attachments', () => {
  const fill = (store) => store.dict('d').set(1n, { file: store.attach(bytes, { name: 'b.bin' }) });
  const path = storeOf(fill, { migrations: [{ name: 'm', run() {} }] });
  const [url, back] = [urlOf('copied'), newPath()];
  assert.deepEqual(json('copy', path, url), {
    location: url.replace(`:${PASSWORD}`, ''),
    generation: 3,
  });
  fails(5, ['copy', path, url], 'already holds');
  const there = open({ url }, { migrations: [{ name: 'm', run: assert.fail }] });
  there.dict('d').set('added', 1);
  there.close();
  ok('copy', url, back);
  const copy = openStore(back);
  assert.deepEqual([copy.generation, copy.dict('d').get('added')], [4, 1]);
  assert.ok(bytes.equals(copy.dict('d').get(1n).file.load()));
});

test('the attachments inside another are kept in rows, and go with it', async () => {
  const [url, back] = [urlOf('nested'), newPath()];
  const [store, other] = [open({ url }, { history: 0 }), openStore(newPath())];
  const dict = store.dict('d');
  dict.set('outer', store.attach([store.attach('ours'), other.attach('theirs')]));
  other.close();
  for (const n of [1, 2]) await store.compact(dict.set(n, n));
  ok('verify', url);
  ok('copy', url, back);
  const loaded = (outer) => outer.load().map((inner) => inner.load());
  assert.deepEqual(loaded(openStore(back).dict('d').get('outer')), ['ours', 'theirs']);
  const [ours] = dict.get('outer').load();
  await store.compact(dict.clear());
  assert.throws(() => ours.load(), coded('NOT_FOUND'));
  store.close();
});

test('a copy that fails leaves nothing, and an empty store can be copied', async () => {
  const path = storeOf((store) => store.list('l').push(store.attach('text', { name: 'a.txt' })));
  const store = openStore(path, { readOnly: true });
  fs.rmSync(store.list('l')[0].path);
  const url = `${urlOf('x')}&schema=failed`;
  fails(4, ['copy', path, url], 'is gone');
  assert.deepEqual(await server.sql('SELECT FROM failed.perdure_stores'), []);
  ok(
    'copy',
    storeOf(() => {}),
    url,
  );
  assert.equal(json('inspect', url).generation, 0);
  assert.match(ok('inspect', url), /^Tables +\d.* for all stores of the schema/m);
});

test('the other commands take a URL', async () => {
  const url = urlOf('commands');
  fails(4, ['compact', url], 'no store');
  ok('import', url, fileOf('{"a": 1}', '.json'), '-c', 'd');
  ok('compact', url);
  const log = start('log', url, '--follow');
  await log.until('create');
  const store = open({ url });
  store.object('d').later = 2;
  store.close();
  await log.until('later');
  log.child.kill();
  assert.equal(json('get', url, 'd', 'later'), 2);
  ok('restore', url, '--at', 1, '--yes');
  assert.doesNotMatch(ok('export', url), /later/);
  assert.match(ok('verify', url), /No damage, up to generation 3/);
  fails(2, ['unlock', url], 'for directories');
  // Only a check of the history reads this one.
  await server.sql(`UPDATE perdure.perdure_commits SET checksum = 1 WHERE generation = 1
    AND store = (SELECT id FROM perdure.perdure_stores WHERE name = 'commands')`);
  fails(3, ['verify', url], 'generation 1');
});

test('no message shows a password', async () => {
  const closed = urlAt(await closedPort());
  for (const args of [['inspect', closed], [closed], ['--json', closed]]) {
    const { status, stdout, stderr } = run(...args);
    assert.ok(status > 0 && stderr.includes('postgres://'), stderr);
    assert.ok(!(stdout + stderr).includes(PASSWORD), stderr);
  }
});

test('verify finds a snapshot that disagrees with the history, and says how to go by that', async () => {
  const url = urlOf('misled');
  await compactWrongly(open({ url }));
  const { status, stderr } = run('verify', url);
  assert.equal(status, 3);
  assert.match(stderr, /generation 3 .* disagrees .* orders\[1\]/);
  await server.sql(/DELETE .*/.exec(stderr)[0]);
  ok('verify', url);
  const store = open({ url });
  assert.deepEqual([...store.dict('orders').get(1).items], ['a', 'b']);
  store.close();
});

test('attachments stream through rows, and go when nothing needs them', async () => {
  const place = placeOn(server, { schema: 'attached' });
  const store = open(place, { history: 0 });
  const list = store.list('l');
  for (const size of [0, 1, 512 << 10, bytes.length]) {
    const part = bytes.subarray(0, size);
    list[0] = await store.attachStream(Readable.from([part.subarray(0, 7), part.subarray(7)]));
    assert.ok(part.equals(list[0].load()) && part.equals(await buffer(list[0].stream())));
  }
  const maker = startProcess(({ open, say, sleep }, place) => {
    const store = open(place);
    globalThis.kept = store.attach('never stored');
    const endless = async function* () {
      yield Buffer.alloc(1e6);
      say('halfway');
      await sleep(1e9);
    };
    return store.attachStream(endless());
  }, place);
  await maker.next();
  const filesLeft = async () => {
    await store.compact(store.list('noise').push(1));
    return (await server.sql("SELECT FROM attached.perdure_files WHERE kind = 'attachment'"))
      .length;
  };
  await filesLeft();
  assert.equal(await filesLeft(), 3);
  await maker.kill();
  while ((await sessionsOf(server, maker)) > 0) await sleep(10);
  assert.equal(await filesLeft(), 1);
  await server.sql('DELETE FROM attached.perdure_chunks WHERE start = 524288');
  assert.throws(() => list[0].load(), coded('CORRUPT', 'attachment'));
  store.close();
});

test.run();
