// Live values look and act like native ones: in print, in comparisons, and in their methods.
import assert from 'node:assert/strict';
import { inspect } from 'node:util';
import { PersistentSet, persistentObject, storeOf, toPlain } from 'perdure';
import { test } from 'uvu';
import { apart, assertSame, coded, newPath } from '../../support/index.js';
import { assertHolds, newDict, newList } from './collections.js';

const sample = () => ({
  n: 1,
  list: [1, , { a: 2 }],
  map: new Map([[1, { b: 2 }]]),
  set: new Set([1]),
  date: new Date(0),
  pattern: /a/g,
  url: new URL('https://example.com/'),
});

test('console.log and JSON.stringify show what they show for native values', () => {
  const long = Array.from({ length: 150 }, (_, n) => ({ n }));
  for (const [live, native] of [
    [newDict({ k: sample() }), new Map([['k', sample()]])],
    [newDict({ ...long }), new Map(Object.entries(long))],
    [newList(...long), long],
    [new PersistentSet(newPath(), { initial: [1] }), new Set([1])],
    [persistentObject(newPath(), sample()), sample()],
  ]) {
    assert.equal(inspect(live, { depth: 9 }), inspect(native, { depth: 9 }));
    assert.equal(JSON.stringify(live), JSON.stringify(native));
  }
  assert.match(inspect(newList({ shown: 1 }), { showProxy: true, depth: 9 }), /shown: 1/);
  assert.match(inspect(newList(new RangeError('boom'))[0]), /RangeError: boom/);
});

test('console.log shows what an iterator has left, and takes nothing from it', () => {
  const entries = { a: 1, b: { n: 2 }, c: 3, d: 4 };
  const members = Object.keys(entries);
  for (const method of ['keys', 'values', 'entries']) {
    for (const pair of [
      [newDict(entries), new Map(Object.entries(entries))],
      [new PersistentSet(newPath(), { initial: members }), new Set(members)],
    ]) {
      const [live, native] = pair.map((collection) => {
        const iterator = collection[method]();
        const seen = [inspect(iterator), iterator.next().value];
        collection.delete('c');
        return [...seen, inspect(iterator), [...iterator].length, inspect(iterator)];
      });
      assert.deepEqual(live, native);
    }
  }
});

test('deep equality never calls different contents equal', () => {
  const pairs = [
    [{ a: 1 }, { a: 2 }],
    [[1], [2]],
    [new Map([[1, 1]]), new Map([[1, 2]])],
    [new Set([1]), new Set([2])],
    [new Date(1), new Date(2)],
    [/a/, /b/],
    [new URL('a:b'), new URL('a:c')],
    [new Error('a'), new Error('b')],
  ];
  for (const [a, b] of pairs) {
    const l = newList(a, b);
    assert.notDeepEqual(l[0], l[1]);
    assert.notDeepEqual(l[0], b);
    assert.notDeepEqual(newList(a), newList(b));
    assert.notDeepEqual(newDict({ a }), newDict({ a: b }));
    assert.deepEqual(toPlain(l[0]), a);
  }
  assert.deepEqual(newList({ a: [1, new Date(1)] })[0], { a: [1, new Date(1)] });
});

test('structuredClone gives the right data or throws', () => {
  const o = persistentObject(newPath(), sample());
  o.date.setTime(5);
  assert.deepEqual([structuredClone(o.date), structuredClone(o.pattern)], [new Date(5), /a/g]);
  for (const live of [
    o,
    o.list,
    o.map,
    o.set,
    newDict({ a: 1 }),
    newList(1),
    new PersistentSet(newPath()),
  ]) {
    assert.throws(() => structuredClone(live), { name: 'DataCloneError' });
    assertSame(structuredClone(toPlain(live === o ? o.list : live)), live === o ? o.list : live);
  }
});

test('toPlain copies live values inside ordinary ones', () => {
  const l = newList({ a: [1] });
  const copy = toPlain({ found: l.filter(() => true), n: 1 });
  copy.found[0].a.push(2);
  assert.deepEqual(structuredClone(copy), { found: [{ a: [1, 2] }], n: 1 });
  assert.deepEqual([toPlain(1), l[0].a.length], [1, 1]);
  assert.throws(() => toPlain({ f() {} }), coded('UNSUPPORTED', 'value.f'));
});

test('a Date, a RegExp and a URL are live', () => {
  const o = persistentObject(newPath(), sample());
  const { searchParams } = o.url;
  o.date.setUTCFullYear(2000);
  assert.equal(o.pattern.compile('b', 'i'), o.pattern);
  o.url.pathname = '/p';
  searchParams.set('a', '1');
  searchParams.append('b', '2');
  assert.equal('aB'.replace(o.pattern, '-'), 'a-');
  const other = persistentObject(apart(storeOf(o).location), {});
  for (const { date, pattern, url } of [o, other]) {
    assert.deepEqual(
      [+date, String(pattern), url.href],
      [946684800000, '/b/i', 'https://example.com/p?a=1&b=2'],
    );
  }
});

test('an iterator follows deletions, additions and a move', () => {
  const d = newDict({ k: new Set(Array(100).keys()) });
  const [set, seen] = [d.get('k'), []];
  for (const n of set) {
    seen.push(n);
    if (n === 50) for (let i = 0; i < 97; i++) set.delete(i);
    if (n === 98) d.set('moved', set).delete('k');
    if (n === 99) set.add(100);
  }
  assert.deepEqual(seen.slice(50), [50, 97, 98, 99, 100]);
  assertHolds(d, { moved: new Set([97, 98, 99, 100]) });
});

test('a set has the operations that the runtime has', () => {
  const native = new Set([1, 2]);
  for (const live of [new PersistentSet(newPath(), { initial: native }), newList(native)[0]]) {
    for (const name of [
      'union',
      'intersection',
      'difference',
      'symmetricDifference',
      'isSubsetOf',
      'isSupersetOf',
      'isDisjointFrom',
    ]) {
      const other = new Set([2, 3]);
      assert.deepEqual(live[name]?.(other), native[name]?.(other));
      assert.deepEqual(other[name]?.(live), other[name]?.(native));
    }
  }
});

test.run();
