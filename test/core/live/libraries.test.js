// What other people's libraries do with a value. The package tests run the real ones.
import assert from 'node:assert/strict';
import {
  PersistentDict,
  PersistentList,
  PersistentSet,
  persistentObject,
  registerType,
  toPlain,
} from 'perdure';
import { test } from 'uvu';
import { assertSame, coded, newPath } from '../../support/index.js';
import { assertHolds, newDict, newList } from './collections.js';

/** Each call makes the classes anew, as a hot reload of their module does. */
function loadModule(edition) {
  class Point {
    x = 1;
    edition() {
      return edition;
    }
  }
  class Counter {
    #n;
    constructor(n) {
      this.#n = n;
    }
    add() {
      this.#n += edition;
    }
    static type = {
      name: 'Counter',
      class: this,
      encode: (counter) => counter.#n,
      decode: (n) => new Counter(n),
      mutators: ['add'],
    };
    get n() {
      return this.#n;
    }
  }
  return { Point, Counter, types: [{ name: 'Point', class: Point }, Counter.type] };
}

test('a clone by `new value.constructor()` is native, and a missing path stays an error', () => {
  const pairs = [
    [PersistentDict, Map],
    [PersistentList, Array],
    [PersistentSet, Set],
  ];
  for (const [Class, Native] of pairs) {
    const collection = new Class(newPath());
    assert.ok(collection instanceof Class);
    assert.equal(Object.getPrototypeOf(new collection.constructor()), Native.prototype);
    for (const args of [[], [undefined], [3]])
      assert.throws(() => new Class(...args), coded('INVALID', 'path'));
    class Mine extends Class {}
    assert.equal(new Mine(newPath()).constructor, Mine);
  }
});

test('a symbol key on a live value stays in memory, and is never written', () => {
  const { Counter, types } = loadModule(1);
  const initial = [['k', { error: new Error('m'), list: [1], counter: new Counter(1) }]];
  const d = new PersistentDict(newPath(), { initial, types });
  const [o, root, list] = [d.get('k'), persistentObject(newPath(), { n: 1 }), newList(1)];
  const { generation } = d.store;
  const tag = Symbol('tag');
  for (const live of [o, o.error, o.list, o.counter, root, list, d]) {
    const keys = Object.keys(live);
    live[tag] = undefined;
    assert.ok(Object.hasOwn(live, tag) && tag in live);
    live[tag] = o;
    assert.equal(live[tag], o);
    assert.ok(Object.getOwnPropertySymbols(live).includes(tag));
    assert.deepEqual(Object.keys(live), keys);
    assert.ok(!(tag in toPlain(live)));
    assert.ok(delete live[tag]);
    assert.deepEqual([tag in live, live[tag]], [false, undefined]);
  }
  assert.equal(d.store.generation, generation);
});

test('a symbol key belongs to one value, can be hidden, and works on nested Maps and Sets', () => {
  const d = newDict({ a: { map: new Map(), set: new Set() }, b: { map: new Map(), list: [] } });
  const [a, b, tag] = [d.get('a'), d.get('b'), Symbol('tag')];
  for (const live of [a, b.list]) {
    Object.defineProperty(live, tag, { value: 1 });
    assert.deepEqual([live[tag], tag in { ...live }], [1, false]);
    assert.throws(() => (live[tag] = 2), TypeError);
  }
  a.map[tag] = 2;
  a.map[tag]++;
  a.set[tag] = 4;
  assert.deepEqual([a.map[tag], a.set[tag], b.map[tag], b[tag]], [3, 4, undefined, undefined]);
});

test('methods work through a proxy that wraps all the plain objects it reads', () => {
  const isPlain = (value) => /Object|Array/.test(Object.prototype.toString.call(value).slice(8));
  const get = (target, key, receiver) => wrap(Reflect.get(target, key, receiver));
  const wrap = (value) => (isPlain(value) ? new Proxy(value, { get }) : value);
  const list = newList(3, [2]);
  wrap(list)[1].push(1);
  wrap(list)[1].sort();
  wrap(list).splice(0, 1, 4);
  assertHolds(list, [4, [1, 2]]);
});

test("a nested Map's prototype has methods that see its entries", () => {
  const map = newDict({ k: new Map([['a', 1]]) }).get('k');
  assert.equal(Object.getPrototypeOf(map).has.call(map, 'a'), true);
});

test('an object that inherits from an empty one with no prototype is stored as a plain one', () => {
  const query = Object.create(Object.create(null));
  query.page = '2';
  query.__proto__ = 'own';
  assertHolds(newDict({ query }), { query: { page: '2', ['__proto__']: 'own' } });
  const heir = Object.create(Object.assign(Object.create(null), { lost: 1 }));
  assert.throws(() => newDict({ heir }), coded('UNSUPPORTED', 'prototype'));
});

test("a dict takes Keyv's `namespace` and no other property", () => {
  const d = newDict();
  d.namespace = 'keyv';
  assert.deepEqual([d.namespace, d.size], ['keyv', 0]);
  assert.throws(() => (d.other = 1), coded('UNSUPPORTED', 'set()'));
});

for (const scope of ['thread', 'store']) {
  test(`a hot reload replaces the types of a ${scope}, and old instances can be stored`, () => {
    const path = newPath();
    const load = (edition) => {
      const { types, ...classes } = loadModule(edition);
      if (scope === 'thread') types.forEach(registerType);
      return { ...classes, d: new PersistentDict(path, scope === 'store' ? { types } : {}) };
    };
    const old = load(1);
    const held = old.d.getOrInsert('held', [new old.Point(), new old.Counter(0)]);
    held[0].edition();
    held[1].add();
    load(5);
    const { Point, Counter, d } = load(10);
    d.set('old', [new old.Point(), new old.Counter(1)]);
    for (const [point, counter] of [held, d.get('old')]) {
      assert.ok(point instanceof Point && counter instanceof Counter);
      counter.add();
      assertSame([point.edition(), counter.n], [10, 11]);
    }
  });
}

test('two classes for one name are refused if they are given together, or have no class name', () => {
  const types = [...loadModule(1).types, ...loadModule(2).types];
  assert.throws(() => new PersistentDict(newPath(), { types }), coded('EXISTS', 'Point'));
  const register = () => registerType({ name: 'Nameless', class: (() => class {})() });
  register();
  assert.throws(register, coded('EXISTS'));
});

test.run();
