import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { nodeFileSystem } from '../../../dist/storage/disk/node-file-system.js';
import { defineModelOn } from '../../../dist/files/models/define.js';
import { startProcess } from '../../support/children.js';
import { openDescriptors } from '../../support/descriptors.js';
import { coded, diskWith, newPath, turn } from '../../support/index.js';

function documentWith(text, disk = nodeFileSystem, options = {}) {
  const path = join(newPath(), 'a.json');
  fs.mkdirSync(dirname(path));
  fs.writeFileSync(path, text);
  const model = defineModelOn(disk, class {}, path, { infer: true, ...options });
  return { path, model, live: model.get(), read: () => fs.readFileSync(path, 'utf8') };
}

test('an edit of the same size and time shows in the next turn', async () => {
  const { path, live } = documentWith('{"n": 1}');
  fs.utimesSync(path, 1000, 1000);
  assert.equal(live.n, 1);
  fs.writeFileSync(path, '{"n": 2}');
  fs.utimesSync(path, 1000, 1000);
  await turn();
  assert.equal(live.n, 2);
});

test('a save keeps an edit that it has not seen yet', () => {
  const { path, live, read } = documentWith('{"a": 1, "b": 1}');
  assert.equal(live.a, 1);
  fs.writeFileSync(path, '{"a": 1, "b": 2}');
  live.a = 5;
  assert.equal(read(), '{"a": 5, "b": 2}');
});

test('a save keeps an edit that is made while it syncs', () => {
  const edits = ['{"list": [], "b": 2}'];
  const disk = diskWith({
    sync(sync, fd) {
      for (const text of edits.splice(0)) fs.writeFileSync(path, text);
      sync(fd);
    },
  });
  const { path, live, read } = documentWith('{"list": [], "b": 1}', disk);
  live.list.push(1);
  assert.equal(read(), '{"list": [1], "b": 2}');
  assert.deepEqual(fs.readdirSync(dirname(path)), ['a.json']);
});

test('a file that an editor has only just emptied is waited for', async () => {
  const disk = diskWith({ now: () => 0, sleep: () => fs.writeFileSync(path, '{"a": 1}') });
  const { path, live } = documentWith('{}', disk);
  fs.writeFileSync(path, '');
  await turn();
  const { now } = Date;
  Date.now = () => fs.statSync(path).mtimeMs;
  try {
    assert.equal(live.a, 1);
  } finally {
    Date.now = now;
  }
});

test('a held element follows its value as it moves, and goes stale when that is removed', async () => {
  const write = (...list) => (fs.writeFileSync(path, JSON.stringify({ list })), turn());
  const { path, live, read } = documentWith('{"list":[{"id":1,"n":0},{"id":2,"n":0}]}');
  const [first, second] = live.list;
  await write({ id: 3, n: 0 }, { id: 2, n: 7 }, { id: 4, n: 0 });
  assert.throws(() => first.n++, coded('STALE'));
  await write({ id: 2, n: 8 }, { id: 4, n: 0 });
  second.n++;
  assert.equal(read(), '{"list":[{"id":2,"n":9},{"id":4,"n":0}]}');
});

test('a broken file is an error with its line, and stays as it is', async () => {
  const { path, live, read } = documentWith('{"a": 1}');
  assert.equal(live.a, 1);
  fs.writeFileSync(path, '{\n"a": 1,\n"b" 2}');
  assert.throws(() => (live.a = 2), coded('INVALID', path, 'line 3'));
  assert.throws(() => live.a, coded('INVALID', path, 'line 3'));
  assert.equal(read(), '{\n"a": 1,\n"b" 2}');
  fs.writeFileSync(path, '[1]');
  assert.throws(() => live.a, coded('INVALID', path, 'an array'));
  fs.writeFileSync(path, '{"a": 3}');
  await turn();
  assert.equal(live.a, 3);
});

test('a change that is refused changes nothing', () => {
  const { model, live, read } = documentWith('{"a": {"b": 1}}');
  const change = () => Object.assign(live.a, { b: 2, c: NaN });
  assert.throws(() => model.update({}, change), coded('UNSUPPORTED', 'a.c'));
  assert.deepEqual(toPlain(live), { a: { b: 1 } });
  assert.equal(read(), '{"a": {"b": 1}}');
});

test('two models of one file see each other at once, and keep nothing open', () => {
  const { path, live } = documentWith('{"n": 0}');
  const other = defineModelOn(nodeFileSystem, class {}, path, { infer: true }).get();
  const before = openDescriptors();
  for (const each of [live, other, live, other]) each.n++;
  assert.equal(live.n, 4);
  assert.equal(openDescriptors(), before);
});

for (const locking of ['flock', 'lockfile']) {
  test(`three processes lose no change under ${locking}`, async () => {
    const { path, read } = documentWith('{"n": 0}');
    const job = ({ require, say, pause }, path, locking) => {
      const model = require('perdure/models').defineModel(class {}, path, { infer: true, locking });
      pause(say('ready'));
      for (let i = 0; i < 40; i++) model.update({}, (it) => it.n++);
    };
    const workers = [1, 2, 3].map(() => startProcess(job, path, locking));
    await Promise.all(workers.map((worker) => worker.next()));
    for (const worker of workers) worker.resume();
    await Promise.all(workers.map((worker) => worker.finish()));
    assert.equal(read(), '{"n": 120}');
    assert.deepEqual(fs.readdirSync(dirname(path)), ['a.json']);
  });

  test(`an update excludes other writers under ${locking}, until its process dies`, async () => {
    const { path, live, read } = documentWith('{"n": 0}', nodeFileSystem, {
      locking,
      lockTimeout: 50,
    });
    const job = ({ require, say, pause }, path, locking) => {
      const model = require('perdure/models').defineModel(class {}, path, { infer: true, locking });
      model.update({}, (it) => pause(say(it.n++)));
    };
    const worker = startProcess(job, path, locking);
    await worker.next();
    assert.throws(() => (live.n = 5), coded('LOCK_TIMEOUT'));
    await worker.kill();
    defineModelOn(nodeFileSystem, class {}, path, { infer: true, locking }).get().n += 7;
    assert.equal(read(), '{"n": 7}');
  });
}

test.run();
