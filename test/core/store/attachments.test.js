import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join, relative } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { openStore, PersistentDict, PersistentList, toPlain } from 'perdure';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import { openDescriptors } from '../../support/descriptors.js';
import {
  allIn,
  apart,
  coded,
  diskWith,
  filesOf,
  flip,
  newPath,
  systemError,
  turn,
  until,
  withSlashes,
} from '../../support/index.js';

function attached(path) {
  const root = join(path, 'attachments');
  const entries = fs.existsSync(root) ? allIn(root) : [];
  return entries
    .filter((name) => fs.statSync(join(root, name)).isFile())
    .map((name) => name.replace(/[0-9a-f]{32}/, ''))
    .sort();
}

async function compact(store, times = 1) {
  for (let i = 0; i < times; i++) await store.compact(store.list('noise').push(i));
}

const text = (store, name, options) => store.attach(name, { name: `${name}.txt`, ...options });

test('a value comes back from its file, which is opened only to load it', () => {
  const path = newPath();
  const runs = new PersistentList(path);
  const value = new Map([[1n, { at: new Date(5), data: Float32Array.of(1.5) }]]);
  runs.push({
    state: runs.store.attach(value),
    notes: runs.store.attach({ a: 1 }, { name: 'n.json' }),
  });
  const opened = [];
  const disk = diskWith({ open: (open, file, mode) => (opened.push(file), open(file, mode)) });
  const [{ state, notes }] = new PersistentList(apart(path, disk));
  assert.deepEqual(
    [state.name, notes.name, notes.size],
    ['value.msgpack', 'n.json', fs.statSync(notes.path).size],
  );
  assert.ok(!opened.some((file) => file.includes('attachments')));
  assert.deepEqual(
    [state.load(), JSON.parse(fs.readFileSync(notes.path, 'utf8'))],
    [value, { a: 1 }],
  );
  assert.notEqual(notes.load(), notes.load());
  assert.equal(notes.load({ cache: true }), notes.load({ cache: true }));
});

test('an attachment cannot change, and is the same from read to read', () => {
  const list = new PersistentList(newPath());
  const made = text(list.store, 'a');
  list.push(0, made);
  assert.throws(() => (list[1].name = 'b'), TypeError);
  assert.deepEqual([list[1] === list[1], list.indexOf(made), list.indexOf(list[1])], [true, 1, 1]);
  assert.equal(toPlain(list)[1].load(), 'a');
  list.close();
  assert.throws(() => made.load(), coded('CLOSED'));
});

test('bytes stream in and out, and a changed file is never passed off as whole', async () => {
  const store = openStore(newPath());
  for (const size of [0, 1, 256 << 10, 600_000]) {
    const bytes = Buffer.alloc(size, 'abc');
    const made = await store.attachStream(
      Readable.from([bytes.subarray(0, 7), '', bytes.subarray(7)]),
    );
    assert.deepEqual([made.size, made.load(), await buffer(made.stream())], [size, bytes, bytes]);
    const harms = [
      () => fs.appendFileSync(made.path, 'x'),
      () => flip(made.path, 0),
      () => fs.truncateSync(made.path, size - 1),
    ];
    for (const harm of size ? harms : harms.slice(0, 1)) {
      fs.writeFileSync(made.path, bytes);
      harm();
      assert.throws(() => made.load(), coded('CORRUPT', made.path));
      await assert.rejects(buffer(made.stream()), coded('CORRUPT'));
    }
  }
});

test('what fails on its way in leaves no file, lock or descriptor', async () => {
  const path = newPath();
  let isFull = false;
  const write = (real, ...args) => (isFull ? assert.fail(systemError('ENOSPC')) : real(...args));
  const store = openStore(apart(path, diskWith({ write })));
  store.list('l');
  const before = openDescriptors(path);
  async function* broken() {
    yield 'some';
    throw new Error('cut');
  }
  await assert.rejects(store.attachStream(broken()), /cut/);
  await assert.rejects(store.attachStream(Readable.from([{}])), coded('INVALID', 'bytes'));
  await assert.rejects(store.attachStream('text'), coded('INVALID', 'stream'));
  assert.throws(() => store.attach({ run() {} }), coded('UNSUPPORTED', 'run'));
  assert.throws(() => store.attach(1, { name: '' }), coded('INVALID', 'name'));
  isFull = true;
  assert.throws(() => store.attach(1), coded('WRITE_FAILED', 'ENOSPC'));
  assert.deepEqual([attached(path), openDescriptors(path)], [[], before]);
  assert.throws(() => openStore(path, { readOnly: true }).attach(1), coded('READ_ONLY'));
});

test('a name or folder never leads outside', () => {
  const path = newPath();
  const list = new PersistentList(path);
  for (const name of ['..', '../../x', 'CON', '.hidden', 'a\0b\\c', 'é'.repeat(30)]) {
    list.push(list.store.attach(Buffer.from(name), { name, folder: name }));
    const file = relative(join(path, 'attachments'), list.at(-1).path);
    assert.match(withSlashes(file), /^[^./][^/]*\/[^/]+$/);
    assert.deepEqual([list.at(-1).name, String(list.at(-1).load())], [name, name]);
  }
  assert.equal(list.store.attach([1], { name: `${'n'.repeat(999)}.json` }).load()[0], 1);
});

test('a file goes once neither the state nor the history refers to it', async () => {
  const path = newPath();
  const dict = new PersistentDict(path);
  const { store } = dict;
  fs.mkdirSync(join(path, 'attachments'));
  fs.writeFileSync(join(path, 'attachments', 'mine'), '');
  const twice = text(store, 'twice', { folder: 'runs' });
  dict.set('a', [text(store, 'old'), text(store, 'kept', { autoClean: false }), twice]);
  dict.getOrInsert('b', { inner: new Map() }).inner.set(1, twice);
  await compact(store);
  const at = store.generation;
  dict.delete('a');
  await compact(store);
  assert.equal(new PersistentDict(path, { at }).get('a')[0].load(), 'old');
  // By a process that has decoded nothing.
  await compact(openStore(apart(path)), 2);
  assert.deepEqual(attached(path), ['+kept.txt', 'mine', 'runs/-twice.txt']);
  assert.equal(dict.get('b').inner.get(1).load(), 'twice');
});

test("one process's cleaning spares what only another's snapshot refers to", async () => {
  const path = newPath();
  const [mine, theirs] = [new PersistentList(path), openStore(apart(path))];
  mine.push(text(mine.store, 'a'));
  await compact(theirs);
  const at = theirs.generation;
  mine.pop();
  await compact(mine.store);
  assert.equal(new PersistentList(path, { at })[0].load(), 'a');
});

test('an attachment that is stored again during a compaction stays', async () => {
  const list = new PersistentList(newPath(), { history: 0 });
  list.push(text(list.store, 'a'));
  const taken = list.pop();
  await Promise.all([list.store.compact(), list.push(taken)]);
  await compact(list.store, 2);
  assert.equal(list[0].load(), 'a');
});

test('one inside a registered type is kept too', async () => {
  class Box {
    #held;
    get = () => this.#held;
    put(held) {
      this.#held = held;
      return this;
    }
  }
  const box = {
    name: 'Box',
    class: Box,
    mutators: ['put'],
    encode: (each) => [each.get()],
    decode: ([held]) => new Box().put(held),
  };
  const list = new PersistentList(newPath(), { history: 0, types: [box], initial: [new Box()] });
  list[0].put(text(list.store, 'a'));
  await compact(list.store, 2);
  assert.equal(list[0].get().load(), 'a');
});

test('storing one whose file is gone is refused, and text that looks like one is not', async () => {
  const path = newPath();
  const dict = new PersistentDict(path, { history: 0 });
  const made = text(dict.store, 'a');
  dict.set('k', made).delete('k');
  const journal = fs.readFileSync(filesOf(path, '.journal')[0]);
  await compact(dict.store);
  assert.throws(() => dict.set('again', { made }), coded('NOT_FOUND', 'default.again', made.path));
  assert.throws(() => made.load(), coded('NOT_FOUND', 'autoClean'));
  assert.deepEqual([...dict.set('bytes', journal).keys()], ['bytes']);
});

test('a file that is about to be committed stays, until its process dies', async () => {
  const path = newPath();
  const job = ({ PersistentList, say, pause }, path, name) => {
    const list = new PersistentList(path);
    const made = list.store.attach(name, { name });
    say('attached');
    pause();
    list.push(made);
  };
  const [patient, doomed] = ['a.txt', 'b.txt'].map((name) => startProcess(job, path, name));
  await Promise.all([patient.next(), doomed.next()]);
  const list = new PersistentList(path, { history: 0 });
  const own = text(list.store, 'own');
  await compact(list.store, 2);
  assert.deepEqual(attached(path), ['-a.txt', '-b.txt', '-own.txt']);
  patient.resume();
  await Promise.all([patient.finish(), doomed.kill()]);
  await compact(list.store, list.push(own));
  assert.deepEqual([attached(path), list[0].load()], [['-a.txt', '-own.txt'], 'a.txt']);
});

test('one that was never stored goes once the program has let go of it', async () => {
  const path = newPath();
  const store = openStore(path);
  const list = store.list('l');
  assert.throws(
    () => store.transaction(() => list.push(text(store, 'a'), Symbol())),
    coded('UNSUPPORTED'),
  );
  setFlagsFromString('--expose-gc');
  assert.deepEqual(attached(path), ['-a.txt']);
  // Finalizers run at no set time, so keep trying.
  await until(async () => {
    runInNewContext('gc')();
    await turn();
    await compact(store);
    return attached(path).length === 0;
  });
});

test('a job that replaces its checkpoint keeps few files, although its journal is tiny', () => {
  const path = newPath();
  const dict = new PersistentDict(path);
  for (let i = 0; i < 12; i++) dict.set('last', dict.store.attach(Buffer.alloc(1 << 20, i)));
  assert.ok(attached(path).length <= 3, attached(path).join());
  assert.equal(dict.get('last').load()[0], 11);
});

test('another store and a backup get files of their own', async () => {
  const [first, second, backup] = [newPath(), newPath(), newPath()];
  await runProcess(({ PersistentList }, path) => {
    const list = new PersistentList(path);
    list.push(
      ...['a', 'b', 'c'].map((name) => ({
        file: list.store.attach(name, { name: `${name}.txt`, folder: 'f' }),
      })),
    );
    list.pop();
  }, first);
  const source = new PersistentList(first, { readOnly: true });
  const target = new PersistentList(second);
  target.push(source[0], { file: source[1].file });
  await source.store.backup(backup);
  source.close();
  fs.rmSync(first, { recursive: true });
  for (const path of [second, backup]) {
    assert.deepEqual(
      new PersistentList(path).map(({ file }) => file.load()),
      ['a', 'b'],
    );
    assert.deepEqual(attached(path), ['f/-a.txt', 'f/-b.txt']);
  }
  fs.rmSync(target[0].file.path);
  await assert.rejects(target.store.backup(first), coded('NOT_FOUND', 'a.txt'));
});

test('text that a stream cuts inside a character stays whole', async () => {
  const store = openStore(newPath());
  const text = 'a😀😀';
  const attachment = await store.attachStream(Readable.from(text.split('')), { name: 'a.txt' });
  assert.equal(attachment.load(), text);
  store.close();
});

test('refuses a name that ends in a slash, whose format would be lost', () => {
  const store = openStore(newPath());
  assert.throws(() => store.attach({}, { name: 'a.json/' }), coded('INVALID', 'a.json/'));
  store.close();
});

const nested = (store) =>
  store.attach({ middle: store.attach([text(store, 'deep')]), side: text(store, 'side') });
const NESTED_FILES = ['-deep.txt', '-side.txt', '-value.msgpack', '-value.msgpack'];

function assertWhole(outer) {
  const { middle, side } = outer.load();
  assert.deepEqual([middle.load()[0].load(), side.load(), side.name], ['deep', 'side', 'side.txt']);
}

test('those inside another stay for as long as the outer one, in the state or the history', async () => {
  const [path, backup] = [newPath(), newPath()];
  const dict = new PersistentDict(path);
  const made = nested(dict.store);
  assertWhole(made);
  dict.set('a', { outer: made });
  dict.set('b', { ...dict.get('a') }).delete('a');
  // By a process that has decoded nothing.
  await compact(openStore(apart(path)), 3);
  await dict.store.backup(backup);
  const at = dict.store.generation;
  dict.set('middle', dict.get('b').outer.load().middle).delete('b');
  await compact(dict.store);
  assertWhole(new PersistentDict(path, { at }).get('b').outer);
  await compact(dict.store, 2);
  assert.deepEqual(attached(path), ['-deep.txt', '-value.msgpack']);
  assert.equal(dict.get('middle').load()[0].load(), 'deep');
  await compact(dict.store, 3, dict.clear());
  assert.deepEqual(attached(path), []);
  assertWhole(toPlain(new PersistentDict(backup)).get('b').outer);
});

test('an outer one that is not stored yet keeps the inner, and so does what it has loaded', async () => {
  const path = newPath();
  const store = openStore(path, { history: 0 });
  const outer = nested(store);
  const [loaded] = store.attach([text(store, 'loaded')], { name: 'dropped.msgpack' }).load();
  setFlagsFromString('--expose-gc');
  await until(async () => {
    runInNewContext('gc')();
    await turn();
    await compact(store);
    return !attached(path).includes('-dropped.msgpack');
  });
  store.list('l').push(outer, loaded);
  assertWhole(outer);
  assert.equal(loaded.load(), 'loaded');
});

test('another store gets the inner files, from an outer one or for a new one', async () => {
  const [first, second, third, fourth] = [0, 1, 2, 3].map(() => new PersistentList(newPath()));
  first.push({ outer: nested(first.store) });
  second.push(first[0].outer);
  const around = third.store.attach(first[0]);
  fourth.store.transaction(() => fourth.push(fourth.store.attach([first[0].outer])));
  const lost = text(first.store, 'lost');
  first.close();
  fs.rmSync(first.store.location, { recursive: true });
  assert.throws(() => third.store.attach([lost]), coded('NOT_FOUND', 'lost.txt', 'store open'));
  assertWhole(around.load().outer);
  third.push(around);
  for (const { store } of [second, third, fourth]) await compact(store, 2);
  [second[0], third[0].load().outer, fourth[0].load()[0]].forEach(assertWhole);
  assert.deepEqual(attached(second.store.location), NESTED_FILES);
});

test('a long chain of attachments, each of which holds the last one twice, can be stored', async () => {
  const list = new PersistentList(newPath(), { history: 0, durability: 'relaxed' });
  let last = text(list.store, 'first');
  for (let i = 0; i < 40; i++) last = list.store.attach([last, last]);
  await compact(list.store, 2, list.push(last));
  for (last = list[0]; last.name !== 'first.txt';) last = last.load()[1];
  assert.equal(last.load(), 'first');
});

test('an outer one is refused where nothing would keep the inner file', () => {
  const store = openStore(newPath());
  const [forGood, inner] = [{ autoClean: false }, text(store, 'a')];
  assert.throws(() => store.attach([inner], forGood), coded('INVALID', 'a.txt', 'autoClean'));
  assert.equal(
    store
      .attach([text(store, 'b', forGood)], forGood)
      .load()[0]
      .load(),
    'b',
  );
  for (const name of ['a.json', 'a.yaml', 'a.csv'])
    assert.throws(() => store.attach([{ inner }], { name }), coded('UNSUPPORTED', '.msgpack'));
  // Bytes that look like an encoded attachment are stored as plain bytes.
  const bytes = fs.readFileSync(store.attach([inner]).path);
  for (const value of [bytes, [bytes, new Set()]])
    assert.deepEqual(store.attach(value, forGood).load(), value);
});

test('placeAttachment chooses the name and folder, for its own opening of the store', async () => {
  const [path, asked] = [newPath(), []];
  const placeAttachment = (given) => (asked.push(given), given.value?.place);
  const store = openStore(path, { placeAttachment });
  const value = { place: { name: 'chosen.json', folder: '../up' } };
  assert.deepEqual(JSON.parse(fs.readFileSync(store.attach(value).path, 'utf8')), value);
  store.attach({ place: { name: 'b.json' } }, { name: 'a.json', folder: 'f', autoClean: false });
  await store.attachStream(Readable.from(['x']));
  openStore(path).attach(value);
  assert.deepEqual(
    [asked[0], asked[1].name, asked[1].folder, ...asked.slice(2)],
    [
      { name: 'value.msgpack', folder: undefined, value },
      ...['a.json', 'f'],
      { name: 'data.bin', folder: undefined, value: undefined },
    ],
  );
  const odd = [
    'a.json',
    { name: '' },
    { name: 'a/' },
    { folder: 1 },
    { dir: 'a' },
    Promise.resolve(),
  ];
  for (const place of odd)
    assert.throws(() => store.attach({ place }), coded('INVALID', 'placeAttachment gave'));
  const files = ['%2E.%2Fup/-chosen.json', '-data.bin', '-value.msgpack', 'f/+b.json'];
  assert.deepEqual(attached(path), files);
  assert.throws(() => openStore(path, { placeAttachment: {} }), coded('INVALID', 'a function'));
});

test.run();
