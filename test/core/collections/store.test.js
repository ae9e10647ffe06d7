import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import * as perdure from 'perdure';
import { test } from 'uvu';
import { runProcess } from '../../support/children.js';
import { apart, assertSame, coded, contentsOf, newPath } from '../../support/index.js';
import { everywhere, where, whereApart } from '../../support/places.js';

const { openStore, PersistentDict, PersistentList, PersistentSet } = perdure;
const { persistentObject, storeOf, toPlain } = perdure;

test('import and require give the same module', () => {
  assert.equal(createRequire(import.meta.url)('perdure').PersistentDict, PersistentDict);
});

test('a store is made with its parents, from a path or a file URL', () => {
  const path = join(newPath(), 'a b', 'c#d');
  new PersistentDict(pathToFileURL(path)).set('k', 1).close();
  for (const where of [path, pathToFileURL(path).href]) {
    assert.equal(new PersistentDict(where).get('k'), 1);
  }
});

test('a dict, list, set or object opened by path is a store with one collection named default', () => {
  const made = {
    dict: new PersistentDict(newPath()),
    list: new PersistentList(newPath()),
    set: new PersistentSet(newPath()),
    object: persistentObject(newPath(), {}),
  };
  for (const [kind, collection] of Object.entries(made)) {
    const [only, ...rest] = storeOf(collection).stats().collections;
    assert.deepEqual([only.name, only.kind, rest], ['default', kind, []]);
    assert.deepEqual(Object.keys(collection), []);
  }
});

everywhere(test, 'collections have names, kinds and an order', (place) => {
  const store = openStore(where(place));
  store.list('b').push(1);
  store.dict('../a\0').set(1, 2);
  store.set('c').add(3);
  store.object('d', { n: 4 });
  const other = openStore(whereApart(place));
  assert.deepEqual(other.names(), ['b', '../a\0', 'c', 'd']);
  assert.throws(() => other.dict('b'), coded('KIND_MISMATCH', "'b'", 'list'));
  assert.throws(() => other.set('k', 'v'), coded('INVALID', 'dict(name).set'));
  assert.throws(() => other.dict(''), coded('INVALID', 'non-empty'));
  assert.equal(other.generation, store.generation);
});

everywhere(
  test,
  'a dropped collection is stale for all, also once its name is used again',
  (place) => {
    const [store, other] = [openStore(where(place)), openStore(whereApart(place))];
    const mine = store.dict('d').set('k', { n: 1 });
    const theirs = other.dict('d');
    assert.deepEqual([store.drop('d'), store.drop('d')], [true, false]);
    store.list('d').push('new');
    assert.throws(() => mine.size, coded('STALE', 'dropped'));
    assert.throws(() => theirs.set('k', 2), coded('STALE', 'dropped'));
    assert.deepEqual([...other.list('d')], ['new']);
  },
);

everywhere(test, 'a rollback undoes a creation and a drop', (place) => {
  const store = openStore(where(place));
  const kept = store.list('kept');
  kept.push(1);
  let made;
  const fail = () => {
    made = store.dict('made');
    store.drop('kept');
    throw new Error('no');
  };
  assert.throws(() => store.transaction(fail), /no/);
  assert.throws(() => made.set(1, 1), coded('STALE'));
  assert.deepEqual([store.names(), [...kept]], [['kept'], [1]]);
});

everywhere(
  test,
  'a transaction over collections is one generation, and a nested one rolls back alone',
  (place) => {
    const store = openStore(where(place));
    const [list, dict] = [store.list('l'), store.dict('d')];
    const before = store.generation;
    const result = store.transaction(() => {
      list.push(1);
      assert.throws(
        () => dict.transaction(() => (list.push(2), dict.set('no', () => {}))),
        coded('UNSUPPORTED'),
      );
      dict.set('yes', 3);
      return 'result';
    });
    assert.deepEqual([result, store.generation], ['result', before + 1]);
    const other = openStore(whereApart(place));
    assertSame([other.list('l'), other.dict('d')], [[1], new Map([['yes', 3]])]);
  },
);

everywhere(
  test,
  'an async function is refused before it runs, and a returned promise rolls back',
  (place) => {
    const list = new PersistentList(where(place));
    let hasRun = false;
    assert.throws(() => list.transaction(async () => (hasRun = true)), coded('ASYNC_TRANSACTION'));
    const late = () => Promise.resolve(list.push(1));
    assert.throws(() => list.transaction(late), coded('ASYNC_TRANSACTION', 'withLock'));
    assert.deepEqual([hasRun, list.length], [false, 0]);
  },
);

everywhere(test, 'an exit inside a transaction commits none of it', async (place) => {
  await runProcess(({ PersistentList, where }, place) => {
    const list = new PersistentList(where(place), { durability: 'relaxed', initial: [1] });
    list.transaction(() => (list.push(2), process.exit(0)));
  }, place);
  assert.deepEqual([...new PersistentList(where(place))], [1]);
});

everywhere(test, 'initial fills a collection once, and wholly or not at all', (place) => {
  const open = (initial) => new PersistentList(where(place), { initial });
  assert.throws(() => open([1, () => {}]), coded('UNSUPPORTED'));
  const list = open(new Set([1, 2]));
  assert.deepEqual([[...list], list.store.generation], [[1, 2], 1]);
  list.length = 0;
  list.close();
  assert.equal(open([3]).length, 0);
  assertSame(new PersistentDict(newPath(), { initial: [['k', 1]] }), new Map([['k', 1]]));
  assertSame(new PersistentSet(newPath(), { initial: 'aba' }), new Set('ab'));
  assert.throws(
    () => new PersistentDict(newPath(), { initial: ['ab'] }),
    coded('INVALID', 'pairs'),
  );
});

everywhere(test, 'defaults fill only what is missing, and write nothing otherwise', (place) => {
  const first = persistentObject(where(place), { done: 0, seen: [] });
  first.done = undefined;
  first.seen.push('a');
  const second = persistentObject(whereApart(place), { done: 5, seen: [], added: 1 });
  assert.deepEqual(toPlain(second), { done: undefined, seen: ['a'], added: 1 });
  const { generation } = storeOf(second);
  assert.equal(storeOf(persistentObject(whereApart(place), { done: 9 })).generation, generation);
  assert.throws(() => persistentObject(newPath(), []), coded('INVALID', 'plain object'));
});

test('the classes can be subclassed, with fields of their own', () => {
  for (const [Base, add] of [
    [PersistentDict, 'set'],
    [PersistentList, 'push'],
    [PersistentSet, 'add'],
  ]) {
    class Counting extends Base {
      #calls = 0;
      label = 'mine';
      [add](...args) {
        this.#calls++;
        return super[add](...args);
      }
      get calls() {
        return this.#calls;
      }
    }
    const path = newPath();
    const collection = new Counting(path);
    collection[add]('a');
    assert.ok(collection instanceof Counting && collection instanceof Base);
    assert.deepEqual([collection.calls, collection.label], [1, 'mine']);
    assert.equal([...new Base(apart(path))].length, 1);
  }
});

everywhere(
  test,
  'getOrInsertComputed makes a value only if there is none, at the top and nested',
  (place) => {
    const dict = new PersistentDict(where(place));
    const nested = dict.getOrInsert('map', new Map());
    for (const map of [dict, nested]) {
      map.getOrInsertComputed('k', (key) => [key]).push(1);
      map.getOrInsertComputed('k', assert.fail).push(2);
      map.getOrInsert('k', []).push(3);
      assertSame(map.get('k'), ['k', 1, 2, 3]);
    }
    assert.throws(() => dict.getOrInsertComputed('a', async () => 1), coded('ASYNC_TRANSACTION'));
  },
);

everywhere(
  test,
  'update refuses a function that edits the value and returns a primitive by accident',
  (place) => {
    const dict = new PersistentDict(where(place), { initial: [['k', { n: 0 }]] });
    assert.throws(() => dict.update('k', (value) => value.n++), coded('INVALID', 'braces'));
    assert.equal(dict.update('k', (value) => void value.n++).n, 1);
  },
);

test('update refuses a function that edits the value and returns a part of it, or another kind', () => {
  const initial = [['k', { jobs: [{ id: 1 }] }]];
  const dict = new PersistentDict(newPath(), { initial });
  for (const slip of [(value) => value.jobs.pop(), (value) => (value.tags = [])]) {
    assert.throws(() => dict.update('k', slip), coded('INVALID', 'braces'));
    assert.deepEqual([...toPlain(dict)], initial);
  }
  dict.update('k', (value) => Object.assign(value, { n: 1 }));
  dict.update('k', (value) => ({ n: ++value.n }));
  assert.deepEqual(toPlain(dict.get('k')), { n: 2 });
});

test('a property of a dict or set is refused, since it would be lost', () => {
  const [dict, set] = [new PersistentDict(newPath()), new PersistentSet(newPath())];
  assert.throws(() => (dict.ada = 1), coded('UNSUPPORTED', "'ada'", 'set()'));
  assert.throws(() => (set[0] = 1), coded('UNSUPPORTED', 'add()'));
  // As a test framework's spy does.
  dict.get = () => 'spied';
  assert.deepEqual([dict.get(), dict instanceof Map, set instanceof Set], ['spied', true, true]);
});

everywhere(test, 'closing is idempotent, and a handle from a store closes alone', (place) => {
  const store = openStore(where(place));
  const [first, second] = [store.dict('d'), store.dict('d')];
  const held = second.getOrInsert('k', { n: 1 });
  first[Symbol.dispose]();
  first.close();
  assert.throws(() => first.get('k'), coded('CLOSED'));
  held.n = 2;
  assert.equal(storeOf(held), store);
  assert.throws(() => store.transaction(() => store.close()), coded('INVALID', 'transaction'));
  store[Symbol.dispose]();
  store.close();
  const uses = [() => second.size, () => (held.n = 3), () => store.names(), () => storeOf(held)];
  for (const use of uses) assert.throws(use, coded('CLOSED', store.location));
  assert.throws(() => storeOf({}), coded('INVALID'));
});

test('bad options and paths are refused before anything is made', () => {
  const path = newPath();
  const cases = [
    [{ durabilty: 'strict' }, 'durability'],
    [{ durability: 'fast' }, "'relaxed'"],
    [{ history: -1 }, 'whole number'],
    [{ lockTimeout: NaN }, 'milliseconds'],
    [{ at: 1, readOnly: false }, 'past'],
    [{ migrations: [{ name: 'a' }] }, 'run'],
    [{ migrations: 'all' }, 'array'],
    [{ types: [{ name: 'T' }] }, 'class'],
    [{ initial: [] }, 'no option'],
    [null, 'object'],
  ];
  for (const [options, part] of cases) {
    assert.throws(() => openStore(path, options), coded('INVALID', part));
  }
  assert.ok(!fs.existsSync(path));
  for (const where of [undefined, '', 'a\0', [['k', 1]]]) {
    assert.throws(() => new PersistentDict(where), coded('INVALID', 'initial'));
  }
  assert.throws(
    () => openStore('redis://user:secret@localhost/0'),
    (error) => coded('INVALID')(error) && !error.message.includes('secret'),
  );
});

test("files that are not the store's are left alone", async () => {
  const path = newPath();
  fs.mkdirSync(path);
  const names = ['notes.txt', '1.journal', 'perdure-mine.tmp', '0000000000000001.journal.bak'];
  for (const name of names) fs.writeFileSync(join(path, name), name);
  const before = contentsOf(path);
  const list = new PersistentList(path, { history: 0 });
  for (let i = 0; i < 3; i++) await list.store.compact(list.push(i));
  for (const [file, bytes] of before) assert.deepEqual(fs.readFileSync(file), bytes);
  for (const where of [join(path, 'notes.txt'), join(path, 'notes.txt', 'below')]) {
    assert.throws(() => openStore(where), coded('NOT_A_STORE', 'notes.txt'));
    assert.throws(() => openStore(where, { readOnly: true }), coded('NOT_A_STORE', 'notes.txt'));
  }
});

everywhere(
  test,
  'using a store installs no signal handler, and does not keep the process alive',
  async (place) => {
    const [signals] = await runProcess(({ PersistentDict, say, where }, place) => {
      new PersistentDict(where(place), { durability: 'relaxed' }).set('k', {});
      say(process.eventNames().filter((name) => String(name).startsWith('SIG')));
    }, place);
    assert.deepEqual(signals, []);
  },
);

test.run();
