import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, dirname, join, relative } from 'node:path';
import { text as textIn } from 'node:stream/consumers';
import { toPlain } from 'perdure';
import { defineModel, fileOf } from 'perdure/models';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { z } from 'zod';
import { defineModelOn } from '../../../dist/files/models/define.js';
import { openDescriptors } from '../../support/descriptors.js';
import { allIn, coded, diskWith, systemError, turn } from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { files, ownStorage, store } from './support.js';

class Run {
  note = '';
  log;
  other;
  all = [];
}
const KEY = { name: 'a' };
/** A dropped attachment's file stays open until the next turn, and Windows and FUSE list it until then. */
const DELETED_BUT_OPEN = /^(perdure-\w+\.deleted~|\.fuse_hidden\w+)$/;

function inFiles(pattern = '{name}.yml', options = {}, source = Run) {
  const place = files();
  const define = (more) => defineModel(source, pattern, { ...place.options, ...options, ...more });
  const runs = define();
  return {
    ...place,
    define,
    runs,
    log: (text, more) => runs.attach(text, { name: 'log.txt', ...more }),
    /** All files and folders, with `*` for the start of an attachment's name. */
    tree: () =>
      allIn(place.root)
        .filter((name) => !DELETED_BUT_OPEN.test(name) || canCheck('deleteOpen'))
        .map((name) => name.replace(/perdure-[0-9a-f]{16}\./, '*'))
        .sort(),
  };
}

for (const format of ['yml', 'json', 'toml', 'ini', 'msgpack']) {
  test(`${format}: an attachment is a file beside the object's, and no object itself`, async () => {
    class Scored {
      scores;
    }
    const { runs, define, root, tree } = inFiles(`{name}.${format}`, {}, Scored);
    const value = { best: 1 };
    const scores = runs.attach(value, { name: `scores.${format}` });
    value.best = 2;
    assert.deepEqual([scores.path, scores.load()], ['', { best: 1 }]);
    runs.create({ ...KEY, scores });
    assert.deepEqual(tree(), [`*scores.${format}`, `a.${format}`]);
    const [{ scores: read }, ...others] = define().list();
    assert.deepEqual([others, { ...read }], [[], { ...scores }]);
    assert.deepEqual([read.name, dirname(read.path)], [`scores.${format}`, root]);
    assert.equal(read.size, fs.statSync(read.path).size);
    assert.deepEqual(read.load(), { best: 1 });
    assert.equal(await textIn(read.stream()), fs.readFileSync(read.path, 'utf8'));
  });
}

test('the file is read only when it is loaded, and is checked then', async () => {
  const { runs, define, log } = inFiles();
  const { path } = runs.create({ ...KEY, log: log('one') }).log;
  const run = define().get(KEY);
  const cached = run.log.load({ cache: true });
  fs.writeFileSync(path, 'two');
  assert.equal(run.log.load({ cache: true }), cached);
  assert.throws(() => run.log.load(), coded('CORRUPT', path));
  await assert.rejects(textIn(run.log.stream()), coded('CORRUPT', path));
  fs.rmSync(path);
  define().get(KEY).note = 'still saved';
  assert.throws(() => run.log.load(), coded('NOT_FOUND', path));
});

test('what is replaced, removed or deleted takes its file along', async () => {
  const { runs, log, tree } = inFiles();
  const before = openDescriptors();
  const run = runs.create({ ...KEY, log: log('0') });
  const first = run.log;
  for (let i = 1; i <= 10; i++) run.log = log(String(i));
  run.all.push({ deep: log('x', { folder: '../logs' }) });
  assert.deepEqual(tree(), ['%2E.%2Flogs', '%2E.%2Flogs/*log.txt', '*log.txt', 'a.yml']);
  assert.deepEqual([toPlain(run).all[0].deep.load(), run.log.load()], ['x', '10']);
  assert.throws(() => (run.other = first), coded('NOT_FOUND', first.path));
  run.all.pop();
  runs.save({ ...KEY, other: runs.attach(new Set([1])) });
  assert.deepEqual([tree(), run.other.load()], [['*value.msgpack', 'a.yml'], new Set([1])]);
  runs.delete(KEY);
  assert.deepEqual(tree(), []);
  await turn();
  assert.equal(openDescriptors(), before);
});

test('a swap loses neither attachment', () => {
  const { runs, define, log, tree } = inFiles();
  const run = runs.create({ ...KEY, log: log('1'), other: log('2'), all: [log('3')] });
  [run.log, run.other] = [run.other, run.log];
  define().create({ name: 'b', log: run.all.pop() });
  assert.deepEqual([run.log.load(), run.other.load()], ['2', '1']);
  assert.deepEqual([runs.get({ name: 'b' }).log.load(), tree().length], ['3', 5]);
});

test('a file stays while any file beside it refers to it', () => {
  const { runs, log, read, write, root } = inFiles('run-{name}.yml');
  for (const [name, copy] of [
    ['run-b.yml', (text) => text],
    ['run-b.yml', (text) => `${text}: [broken`],
    ['run-b.yml', (text) => Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['old.yml', (text) => text],
  ]) {
    const attachment = runs.create({ ...KEY, log: log('kept') }).log;
    write(name, copy(read('run-a.yml')));
    runs.delete(KEY);
    assert.equal(attachment.load(), 'kept');
    fs.rmSync(join(root, name));
  }
  const shared = log('shared');
  const [a, b] = ['a', 'b'].map((name) => runs.create({ name, log: shared, all: [shared] }));
  a.log = b.log = undefined;
  a.all = [];
  assert.equal(b.all[0].load(), 'shared');
  runs.destroy();
  assert.equal(fs.existsSync(shared.path), false);
});

test('a move to another folder takes the attachments along, also one under an unknown key', () => {
  const { runs, define, log, tree, read, write } = inFiles('{year}/{name}.yml');
  const run = runs.create({
    ...KEY,
    year: '1',
    log: log('1', { folder: 'logs' }),
    other: log('2'),
  });
  const { path } = run.log;
  write('1/a.yml', read('1/a.yml').replace('other:', 'unknown:'));
  run.name = 'b';
  assert.equal(run.log.path, path);
  run.year = '2';
  assert.deepEqual(tree(), ['2', '2/*log.txt', '2/b.yml', '2/logs', '2/logs/*log.txt']);
  assert.deepEqual([run.log.load(), define({ infer: true }).list()[0].unknown.load()], ['1', '2']);
});

test("a folder that is copied by hand has attachments of its own, and a user's file is never deleted", () => {
  const { runs, log, root, read, write, tree } = inFiles('{name}/run.yml');
  const { path } = runs.create({ ...KEY, log: log('1') }).log;
  fs.cpSync(join(root, 'a'), join(root, 'b'), { recursive: true });
  fs.renameSync(path, join(root, 'a/mine.txt'));
  write('a/run.yml', read('a/run.yml').replace(basename(path), 'mine.txt'));
  const listed = runs.list().map((run) => runs.update(run, () => {}).log);
  assert.deepEqual(
    listed.map((each) => each.name + each.load()),
    ['mine.txt1', 'log.txt1'],
  );
  runs.destroy();
  assert.deepEqual(tree(), ['a', 'a/mine.txt']);
});

test('a reference cannot lead out of its folder', () => {
  const { runs, define, log, root, put, peek } = inFiles('runs/{name}.yml');
  const { path } = runs.create({ ...KEY, log: log('1') }).log;
  const reference = peek('runs/a.yml').log;
  const outside = join(root, basename(path));
  fs.renameSync(path, outside);
  const open = (change) => (
    put('runs/a.yml', { log: { ...reference, ...change } }),
    define().get(KEY)
  );
  for (const file of [`../${reference.file}`, outside, '..\\a', 'C:a', 'a/../../b', '', 1]) {
    assert.throws(() => open({ file }), coded('INVALID', 'a.yml', "file's folder"));
  }
  assert.throws(() => open({ size: 'big' }), coded('INVALID', 'a.yml', 'size'));
  if (!canCheck('folderLinks')) return;
  fs.symlinkSync(root, join(root, 'runs/up'), 'junction');
  const run = open({ file: `up/${reference.file}` });
  assert.throws(() => run.log.load(), coded('INVALID', 'link'));
  assert.throws(() => (run.other = log('2', { folder: 'up' })), coded('INVALID', 'link'));
  assert.throws(() => (run.other = reference), coded('INVALID', 'other', '$type'));
  run.log = undefined;
  assert.deepEqual(fs.readdirSync(root).sort(), [basename(path), 'runs']);
});

test('a save that fails keeps the old attachment, and leaves no new one', () => {
  const { root, tree } = inFiles();
  let failing;
  const disk = diskWith({
    rename(rename, from, to) {
      if (failing?.test(to)) throw systemError('ENOSPC');
      rename(from, to);
    },
  });
  const runs = defineModelOn(disk, Run, '{name}.yml', { root });
  const run = runs.create({ ...KEY, log: runs.attach(1) });
  const next = runs.attach(2);
  for (failing of [/yml$/, /msgpack$/]) {
    assert.throws(() => (run.log = next), coded('WRITE_FAILED'));
    assert.deepEqual([run.log.load(), tree()], [1, ['*value.msgpack', 'a.yml']]);
  }
  failing = undefined;
  run.log = next;
  assert.equal(run.log.load(), 2);
});

needs(test, 'modes')("an attachment is as private as its object's file", () => {
  const { runs, log } = inFiles();
  const run = runs.create(KEY);
  fs.chmodSync(fileOf(run).path, 0o600);
  run.log = log('secret');
  assert.equal(fs.statSync(run.log.path).mode & 0o777, 0o600);
});

test('placeAttachment chooses the name, and so the format, and the folder', () => {
  const told = [];
  let answer = ({ key, field }) => ({ name: `${field}.json`, folder: key.name });
  const placeAttachment = (attachment) => (told.push(attachment), answer(attachment));
  const { runs, root, log, tree } = inFiles('{name}.yml', { placeAttachment });
  const run = runs.create({ ...KEY, all: [runs.attach([1])] });
  const asked = { name: 'value.msgpack', folder: undefined, value: [1], key: KEY, field: 'all' };
  assert.deepEqual(told, [asked]);
  assert.deepEqual(JSON.parse(fs.readFileSync(run.all[0].path)), [1]);
  answer = () => {};
  run.log = log('1', { folder: 'a' });
  assert.equal(relative(root, dirname(run.log.path)), 'a');
  for (answer of [() => 'a.json', () => ({ name: '' }), async () => ({})]) {
    assert.throws(() => (run.other = log('2')), coded('INVALID'));
  }
  assert.deepEqual(tree(), ['a', 'a.yml', 'a/*all.json', 'a/*log.txt']);
});

for (const makePlace of [files, store]) {
  test(`${makePlace.name}: attachments under a schema, and under manual`, () => {
    const schema = z.object({ note: z.string().default(''), logs: z.array(z.custom()) });
    const { options } = makePlace();
    const runs = defineModel(schema, 'runs/{name}.yml', { ...options, manual: true });
    const run = runs.create({ ...KEY, logs: [runs.attach(1)] });
    assert.equal(fileOf(run).modified, false);
    runs.update(KEY, (latest) => (latest.logs = [runs.attach(2)]));
    run.note = 'keeps the other change';
    runs.save(run);
    run.logs.push(runs.attach(3));
    runs.save(run);
    assert.deepEqual(
      runs.get(KEY).logs.map((each) => each.load()),
      [2, 3],
    );
  });
}

test("in a store, a field holds the store's own attachments", () => {
  const { storage } = store().options;
  const placeAttachment = ({ name }) => ({ name: `my-${name}` });
  const define = () => defineModel(Run, 'runs/{name}.yml', { storage, placeAttachment });
  const run = define().create({ ...KEY, log: storage.attach('1', { name: 'log.txt' }) });
  run.all.push(define().attach(2));
  run.other = define().attach({ inner: storage.attach(3) });
  run.name = 'b';
  storage.compact();
  const [{ log, all, other }] = define().list();
  assert.equal(other.load().inner.load(), 3);
  assert.deepEqual([log.load(), all[0].load(), all[0].name], ['1', 2, 'my-value.msgpack']);
  assert.equal(storage.dict('runs/').get('b.yml').log.path, log.path);
});

test('what cannot be attached is refused', () => {
  const { runs } = inFiles();
  assert.throws(() => runs.attach(1, { nam: 'a' }), coded('INVALID', 'nam'));
  assert.throws(() => runs.attach(new Map(), { name: 'a.json' }), coded('UNSUPPORTED', 'a.json'));
  assert.throws(() => runs.attach([runs.attach(1)]), coded('UNSUPPORTED', 'side by side'));
  const { storage } = store().options;
  const stored = defineModel(Run, 'a.yml', { storage });
  assert.throws(() => stored.create({ log: runs.attach(1) }), coded('UNSUPPORTED', 'Load its'));
  const run = runs.create(KEY);
  assert.throws(() => (run.log = stored.attach(1)), coded('UNSUPPORTED', 'Load its'));
  const own = defineModel(Run, 'a.yml', ownStorage().options);
  assert.throws(() => own.attach(1), coded('UNSUPPORTED', 'only texts'));
});

test('an attachment named tmp is not taken for what a killed writer left', () => {
  const { runs, define, root } = inFiles();
  const bytes = Buffer.from('data');
  const { path } = runs.create({ ...KEY, log: runs.attach(bytes, { name: 'tmp' }) }).log;
  // A shelf removes the temporary files in its folder once they are a day old.
  fs.utimesSync(path, 1000, 1000);
  openShelf(root).put('x.txt', '');
  const [{ log }] = define().list();
  assert.deepEqual([log.name, log.load()], ['tmp', bytes]);
});

test.run();
