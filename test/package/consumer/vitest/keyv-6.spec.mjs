import fs from 'node:fs';
import Keyv5 from 'keyv';
import Keyv6 from 'keyv6';
import { openStore } from 'perdure';
import { KeyvPerdure } from 'perdure/keyv';
import { afterEach, expect, test, vi } from 'vitest';

const newPath = () => fs.mkdtempSync('data-');
const keyv5 = (where, options) => new Keyv5(new KeyvPerdure(where), options);
const keyv6 = (where, options) => new Keyv6(new KeyvPerdure(where), options);
afterEach(() => vi.useRealTimers());

async function entriesOf(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries;
}

test('the methods for many keys answer for each, and make one commit', async () => {
  const store = openStore(newPath());
  const keyv = keyv6(store);
  const items = ['a', 'b', 'c'].map((key) => ({ key, value: key }));
  expect(await keyv.setMany(items)).toEqual([true, true, true]);
  const { generation } = store.stats();
  expect(await keyv.deleteMany(['a', 'no', 'c'])).toEqual([true, false, true]);
  expect(store.stats().generation).toBe(generation + 1);
  expect(await keyv.deleteMany([])).toEqual([]);
  expect(await keyv.hasMany(['a', 'b'])).toEqual([false, true]);
  expect(await keyv.getMany(['a', 'b'])).toEqual([undefined, 'b']);
  expect([await keyv.delete('b'), await keyv.delete('b')]).toEqual([true, false]);
});

test('the adapter itself lets an entry expire', async () => {
  vi.useFakeTimers({ toFake: ['Date'] });
  const keyv = keyv6(newPath(), { checkExpired: false });
  await keyv.set('a', 1, 1000);
  await keyv.setMany([{ key: 'b', value: 2, ttl: 3000 }]);
  for (const left of [
    [1, 2],
    [undefined, 2],
    [undefined, undefined],
  ]) {
    expect(await keyv.getMany(['a', 'b'])).toEqual(left);
    vi.setSystemTime(Date.now() + 2000);
  }
});

for (const options of [{}, { namespace: 'user' }]) {
  const title = options.namespace ? 'in a namespace' : 'with no namespace';

  test(`Keyv 5 and 6 see what the other writes, ${title}`, async () => {
    const path = newPath();
    const [five, six] = [keyv5(path, options), keyv6(path, options)];
    await five.set('a', Buffer.of(1));
    await six.set('b', 2);
    expect([await six.get('a'), await five.get('b')]).toEqual([Buffer.of(1), 2]);
    await six.set('a', 3);
    await five.set('b', 4);
    for (const keyv of [five, six])
      expect(await entriesOf(keyv)).toEqual([
        ['a', 3],
        ['b', 4],
      ]);
    await six.clear();
    expect(await entriesOf(five)).toEqual([]);
  });

  const writersOfBareKeys = {
    'Keyv 5 with useKeyPrefix: false': (path) => keyv5(path, { ...options, useKeyPrefix: false }),
    // Keyv 6 also wrote entries like these when it was used with an adapter that supported only Keyv 5.
    'the adapter alone': (path) => {
      const adapter = Object.assign(new KeyvPerdure(path), options);
      return { set: (key, value) => adapter.set(key, JSON.stringify({ value })) };
    },
  };
  for (const [name, writerAt] of Object.entries(writersOfBareKeys)) {
    test(`the entries of ${name} are found, replaced and removed, ${title}`, async () => {
      const path = newPath();
      for (const key of ['a', 'b', 'c']) await writerAt(path).set(key, 1);
      const keyv = keyv6(path, options);
      await keyv.set('a', 2);
      expect(await keyv.delete('b')).toBe(true);
      expect(await keyv.getMany(['a', 'b', 'c'])).toEqual([2, undefined, 1]);
      expect((await entriesOf(keyv)).sort()).toEqual([
        ['a', 2],
        ['c', 1],
      ]);
      await keyv.clear();
      expect(await keyv.hasMany(['a', 'c'])).toEqual([false, false]);
    });
  }
}

test('a key that starts with its namespace is a key of its own', async () => {
  const path = newPath();
  await keyv5(path, { namespace: 'user' }).set('user:old', 0);
  const keyv = keyv6(path, { namespace: 'user' });
  await keyv.set('1', 'short');
  expect(await keyv.getMany(['user:old', 'user:1'])).toEqual([0, undefined]);
  await keyv.set('user:1', 'long');
  expect(await keyv.getMany(['1', 'user:1'])).toEqual(['short', 'long']);
  await keyv.delete('user:1');
  expect(await keyv.get('1')).toBe('short');
});

test('namespaces in one store stay apart, also when a Keyv changes its own', async () => {
  const path = newPath();
  const keyvs = [undefined, 'a', 'a:b'].map((namespace) => keyv6(path, { namespace }));
  for (const [index, keyv] of keyvs.entries()) await keyv.set('b:k', index);
  await keyvs[1].clear();
  expect(await Promise.all(keyvs.map(entriesOf))).toEqual([[['b:k', 0]], [], [['b:k', 2]]]);
  keyvs[1].namespace = 'a:b';
  expect(await keyvs[1].get('b:k')).toBe(2);
});

test('namespaces on one adapter stay apart, and are stored as on adapters of their own', async () => {
  for (const first of [undefined, 'a']) {
    const path = newPath();
    const adapter = new KeyvPerdure(path);
    const namespaces = [first, 'b', 'c'];
    const keyvs = namespaces.map((namespace) => new Keyv6(adapter, { namespace }));
    const apart = namespaces.map((namespace) => keyv6(path, { namespace }));
    await Promise.all(keyvs.map((keyv, index) => keyv.set('k', index)));
    for (const group of [keyvs, apart]) {
      expect(await Promise.all(group.map((keyv) => keyv.get('k')))).toEqual([0, 1, 2]);
      expect(await Promise.all(group.map(entriesOf))).toEqual([0, 1, 2].map((n) => [['k', n]]));
    }
    expect(await keyvs[1].deleteMany(['no', 'k'])).toEqual([false, true]);
    await keyvs[1].set('k', 1);
    for (const [index, keyv] of keyvs.entries()) {
      await keyv.clear();
      const left = await Promise.all(keyvs.map((each) => each.has('k')));
      expect(left).toEqual(keyvs.map((_, other) => other > index));
    }
    expect(adapter).toBeInstanceOf(KeyvPerdure);
  }
});

test('a second Keyv in the namespace of the first shares its keys, and fails to clear aloud', async () => {
  const adapter = new KeyvPerdure(newPath());
  const [first, second] = [1, 2].map(() => new Keyv6(adapter, { namespace: 'same' }));
  await first.set('k', 1);
  expect(await second.get('k')).toBe(1);
  await expect(second.clear()).rejects.toThrow(/KeyvPerdure of its own/);
});

test('with an adapter of its own, a key may hold the separator of Keyv 6', async () => {
  const keyv = keyv6(newPath());
  await keyv.set('a::b', 1);
  expect(await entriesOf(keyv)).toEqual([['a::b', 1]]);
  await keyv.clear();
  expect(await keyv.has('a::b')).toBe(false);
});

test('the entries that the first release stored through Keyv 5 are found', async () => {
  vi.useFakeTimers({ toFake: ['Date'], now: 0 });
  const value = { text: 'é😀', bytes: Buffer.of(1) };
  for (const options of [{}, { namespace: 'raw', serialization: false }]) {
    const keyv = keyv6('released-keyv', options);
    expect(await entriesOf(keyv)).toEqual([
      ['stays', value],
      ['expires', 1],
    ]);
    expect(await keyv.get('stays')).toEqual(value);
  }
});
