// Random calls on a persistent collection and on a native one, at any depth. After each, the results
// and the contents must be equal; at the end, so must the replayed journal and the snapshot.
import assert from 'node:assert/strict';
import fc from 'fast-check';
import { toPlain } from 'perdure';
import { test } from 'uvu';
import { cacheBytesFor, collectGarbage, indexEagerly } from '../features/pressure.js';
import { assertSame, describe } from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { KINDS, open, openApart } from '../../support/places.js';

const key = fc.constantFrom(
  'a',
  'b',
  'c',
  '1',
  '0',
  '__proto__',
  'a.b',
  0,
  -0,
  1,
  2,
  1n,
  NaN,
  undefined,
  null,
  true,
);
const name = fc.constantFrom('a', 'b', 'c', '2', '1', 'constructor', 'toJSON', '');
const primitive = fc.oneof(
  key,
  fc.double(),
  fc.string({ unit: 'binary', maxLength: 4 }),
  fc.bigInt(),
);
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    primitive,
    fc.date(),
    fc.sparseArray(tie('value'), { maxLength: 5 }),
    fc.dictionary(name, tie('value'), { maxKeys: 3, noNullPrototype: true }),
    fc.array(fc.tuple(key, tie('value')), { maxLength: 3 }).map((entries) => new Map(entries)),
    fc.array(key, { maxLength: 3 }).map((members) => new Set(members)),
  ),
}));
const index = fc.integer({ min: -4, max: 7 });
const step = fc.record({
  path: fc.array(fc.nat(9), { maxLength: 3 }),
  pick: fc.nat(999),
  args: fc.record({ key, name, i: index, j: index, k: index, v: value, w: value }),
});

const text = (x) =>
  String(JSON.stringify(describe(x), (_, y) => (typeof y === 'bigint' ? `${y}n` : y)));
const byText = (x, y) => (text(x) < text(y) ? -1 : text(x) > text(y) ? 1 : 0);
const arePrimitive = (array) => array.every((x) => Object(x) !== x);

const CALLS = {
  Array: [
    (a, { v, w }) => a.push(v, w),
    (a, { v }) => a.push(v),
    (a) => a.pop(),
    (a) => a.shift(),
    (a, { v, w }) => a.unshift(v, w),
    (a, { i }) => a.splice(i),
    (a, { i, j }) => a.splice(i, j),
    (a, { i, j, v, w }) => a.splice(i, j, v, w),
    (a) => a.splice(),
    (a) => a.reverse(),
    (a) => a.sort(byText),
    (a) => arePrimitive(a) && a.sort(),
    (a, { key, i, j }) => a.fill(key, i, j),
    (a, { i, j, k }) => arePrimitive(a) && a.copyWithin(i, j, k),
    (a, { i, v }) => (a[Math.abs(i)] = v),
    (a, { i }) => delete a[Math.abs(i)],
    (a, { i }) => (a.length = Math.abs(i)),
    (a, { key, i }) => [
      a.indexOf(key, i),
      a.lastIndexOf(key, i),
      a.lastIndexOf(key),
      a.includes(key, i),
    ],
    (a, { i }) => [a.indexOf(a.at(i)), a.lastIndexOf(a.at(i)), a.includes(a.at(i))],
    (a, { i, j }) => [
      a.slice(i, j),
      a.concat([1]),
      a.toReversed(),
      [...a.entries()],
      i in a,
      a.flat(),
    ],
  ],
  Map: [
    (m, { key, v }) => m.set(key, v),
    (m, { key, w }) => m.set(key, w),
    (m, { key }) => m.has(key) && m.set(key, m.get(key)),
    (m, { key }) => m.delete(key),
    (m, { i }) => i === 0 && m.clear(),
    (m, { key }) => [m.get(key), m.has(key), m.size, [...m.keys()], [...m.values()], new Map(m)],
  ],
  Set: [
    (s, { key }) => s.add(key),
    (s, { key }) => s.add(key),
    (s, { key }) => s.delete(key),
    (s, { i }) => i === 0 && s.clear(),
    (s, { key }) => [s.has(key), s.size, [...s.entries()], Array.from(s), new Set(s)],
  ],
  Date: [(d, { i }) => d.setTime(i), (d, { i }) => d.setUTCFullYear(2000 + i), (d) => d.toJSON()],
  Object: [
    (o, { name, v }) => (o[name] = v),
    (o, { name }) => delete o[name],
    (o, { name }) => [name in o, Object.hasOwn(o, name), Object.entries(o), { ...o }],
  ],
};

/** Sequences of calls that move elements, and end with no element in two places. */
const MOVES = {
  Array: [
    (a, { i, j }) => {
      const [x, y] = [i, j].map((n) => Math.abs(n) % a.length);
      if (a.length > 0) [a[x], a[y]] = [a[y], a[x]];
    },
    (a) => a.length > 0 && a.push(a.shift()),
    (a) => a.length > 0 && [a.push(a[0]), a.shift()],
    (a, { i }) => a.splice(0, a.length, ...a.filter((_, n) => n !== i)),
    (a) => Array.prototype.reverse.call(a),
  ],
  Map: [
    (m, { key }) => {
      const moved = m.get(key);
      return m.delete(key) && m.set('moved', moved);
    },
    (m, { key }) => key !== 'moved' && [m.set('moved', m.get(key)).size, m.delete(key)],
    (m, { i }) => {
      const seen = [];
      for (const [k] of m) if (seen.push(k) < 9 && m.delete(k) && i > 0) m.set(seen.length, i);
      return seen;
    },
  ],
  Object: [
    (o, { name }) => Array.isArray(o[name]) && (o[name] = o[name].filter((_, n) => n !== 1)),
    (o, { name }) => Object.hasOwn(o, name) && (o[name] = { inner: o[name] }),
  ],
};

const kindOf = (x) => [Array, Map, Set, Date].find((Kind) => x instanceof Kind)?.name ?? 'Object';

function childrenOf(x) {
  const all = x instanceof Map ? [...x.values()] : x instanceof Set ? [] : Object.values(x);
  return all.filter((child) => Object(child) === child);
}

function descend(root, path) {
  return path.reduce((x, n) => childrenOf(x)[n % childrenOf(x).length] ?? x, root);
}

/** Makes one step on both sides, and returns the two values that it was made on. */
function take(store, live, native, { path, pick, args }) {
  const pair = [descend(live, path), descend(native, path)];
  const kind = kindOf(pair[1]);
  const calls = [...CALLS[kind], ...(MOVES[kind] ?? [])];
  const call = calls[pick % calls.length];
  const [before, generation] = [text(native), store.generation];
  assertSame(
    call(pair[0], structuredClone(args)),
    call(pair[1], structuredClone(args)),
    String(call),
  );
  assertSame(live, native, String(call));
  if (CALLS[kind].includes(call))
    assert.ok(store.generation <= generation + 1, `one commit for ${call}`);
  return { pair, hasChanged: text(native) !== before };
}

function rollBack(store, live, native, steps) {
  const scratch = structuredClone(native);
  const stop = new Error('roll back');
  const doomed = () => {
    for (const each of steps) take(store, live, scratch, each);
    throw stop;
  };
  assert.throws(
    () => store.transaction(doomed),
    (error) => error === stop || assert.fail(error),
  );
}

const action = fc.oneof(
  { weight: 12, arbitrary: fc.record({ single: step }) },
  {
    weight: 2,
    arbitrary: fc.record({
      committed: fc.array(step, { maxLength: 4 }),
      inner: fc.array(step, { maxLength: 2 }),
    }),
  },
  { weight: 2, arbitrary: fc.record({ undone: fc.array(step, { maxLength: 5 }) }) },
  { weight: 1, arbitrary: fc.constant({ compact: true }) },
);

async function check(place, kind, native, actions) {
  // The settings are derived from the actions, so that a failure can be replayed.
  const variant = actions.length;
  const cacheBytes = cacheBytesFor(variant);
  indexEagerly(variant % 3 === 0);
  const options = { durability: 'relaxed', lateEdits: 'off', history: 99, cacheBytes };
  const store = open(place, options);
  const live = store[kind]('c');
  const follower = openApart(place, { readOnly: true, cacheBytes });
  const held = [];
  let compaction;
  for (const { single, committed, inner, undone, compact } of actions) {
    const { generation } = store;
    if (single) {
      const { pair, hasChanged } = take(store, live, native, single);
      if (hasChanged) assert.ok(store.generation > generation);
      held.push(pair);
    } else if (committed) {
      store.transaction(() => {
        for (const each of committed) held.push(take(store, live, native, each).pair);
        rollBack(store, live, native, inner);
      });
      assert.ok(store.generation <= generation + 1);
    } else if (undone) {
      rollBack(store, live, native, undone);
      assert.equal(store.generation, generation);
    } else if (compact) {
      // The next steps change the state while the snapshot is still to be written.
      await compaction;
      compaction = store.compact();
      // After garbage collection, an evicted entry must be read from disk again, unless the test holds a part
      // of it.
      if (variant % 10 === 0) collectGarbage();
    }
    assertSame(live, native);
    for (const [mine, theirs] of held) assertSame(mine, theirs, 'a held value');
  }
  await compaction;
  const reopened = () => {
    const other = openApart(place, { readOnly: true, cacheBytes });
    assertSame(other[kind]('c'), native);
    other.close();
  };
  assertSame(toPlain(live), native);
  follower.refresh();
  assertSame(follower[kind]('c'), native);
  assert.equal(follower.stats().collections[0].size, store.stats().collections[0].size);
  reopened();
  await store.compact();
  reopened();
  follower.close();
  store.close();
}

const makers = { dict: () => new Map(), list: () => [], set: () => new Set(), object: () => ({}) };
// A backend only stores the bytes, so PostgreSQL gets a tenth of the runs.
for (const [backend, share] of [
  ['flock', 1],
  ['postgres', 0.1],
]) {
  const register = backend === 'postgres' ? needs(test, 'postgres') : test;
  for (const [kind, make] of Object.entries(makers)) {
    register(`a ${kind} does what the native one does (${backend})`, async () => {
      const actions = fc.array(action, { minLength: 10, maxLength: 50, size: 'max' });
      const property = fc.asyncProperty(actions, async (each) =>
        check(await KINDS[backend](), kind, make(), each),
      );
      const numRuns = Math.ceil(share * Number(process.env.RUNS ?? (kind === 'set' ? 30 : 120)));
      await fc.assert(property, {
        seed: Number(process.env.SEED ?? 1),
        numRuns,
        includeErrorInReport: true,
      });
    });
  }
}

test.run();
