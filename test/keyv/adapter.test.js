import assert from 'node:assert/strict';
import Keyv from 'keyv';
import { openStore } from 'perdure';
import { KeyvPerdure } from 'perdure/keyv';
import { test } from 'uvu';
import { startProcess } from '../support/children.js';
import { coded, newPath } from '../support/index.js';
import { everywhere, where } from '../support/places.js';

const { now } = Date;
let time = now();
Date.now = () => time;

const keyvAt = (place, options) =>
  new Keyv(new KeyvPerdure(place), { throwOnErrors: true, ...options });
const sizeOf = (store) =>
  store.stats().collections.reduce((sum, { kind, size }) => sum + (kind === 'dict' ? size : 0), 0);

async function entriesOf(keyv) {
  const entries = [];
  for await (const entry of keyv.iterator()) entries.push(entry);
  return entries;
}

everywhere(test, 'what a killed process has set is there for the next', async (place) => {
  time = now();
  const writer = startProcess(async ({ open, require, say, sleep }, place) => {
    const { Keyv } = require('keyv');
    const keyv = new Keyv(new (require('perdure/keyv').KeyvPerdure)(open(place)));
    say(
      await keyv.setMany([
        { key: 'a', value: [1] },
        { key: 'b', value: 2, ttl: 60_000 },
      ]),
    );
    await sleep(1e9);
  }, place);
  assert.deepEqual(await writer.next(), [true, true]);
  await writer.kill();
  const keyv = keyvAt(where(place));
  assert.deepEqual(await keyv.get(['a', 'b', 'c']), [[1], 2, undefined]);
  time = now() + 60_001;
  assert.deepEqual(await keyv.hasMany(['a', 'b']), [true, false]);
  assert.deepEqual(await entriesOf(keyv), [['a', [1]]]);
  await keyv.disconnect();
});

test('namespaces stay apart when one starts another, and without key prefixes', async () => {
  for (const useKeyPrefix of [true, false]) {
    const path = newPath();
    const [outer, inner] = ['a', 'a:b'].map((namespace) =>
      keyvAt(path, { namespace, useKeyPrefix }),
    );
    await outer.set('b:k', 'outer');
    await outer.set('k', 'outer');
    await inner.set('k', 'inner');
    assert.deepEqual(await outer.get(['b:k', 'k']), ['outer', 'outer']);
    await outer.clear();
    assert.deepEqual([await entriesOf(outer), await inner.get('k')], [[], 'inner']);
  }
});

test('two Keyvs that share one adapter find their own keys', async () => {
  const adapter = new KeyvPerdure(newPath());
  const first = new Keyv(adapter, { namespace: 'first' });
  await first.set('k', 1);
  const second = new Keyv(adapter, { namespace: 'second' });
  await second.set('k', 2);
  assert.deepEqual([await first.get('k'), await second.get('k')], [1, 2]);
});

test('a Keyv that changes its namespace keeps a key that starts with the old one', async () => {
  const path = newPath();
  const keyv = keyvAt(path, { namespace: 'user', useKeyPrefix: false });
  keyv.namespace = 'session';
  await keyv.set('user:1', 'ada');
  assert.deepEqual(await entriesOf(keyv), [['user:1', 'ada']]);
  await keyv.clear();
  assert.equal(await keyv.get('user:1'), undefined);
});

test('expired entries that nobody reads do not pile up, even if each opening writes once', async () => {
  const path = newPath();
  const store = openStore(path, { durability: 'relaxed' });
  let most = 0;
  for (let i = 0; i < 1000; i++) {
    const keyv = keyvAt(store, { namespace: `n${i >> 7}` });
    await keyv.set(`k${i}`, i, i < 50 ? undefined : 10_000);
    await keyv.disconnect();
    time += 1000;
    most = Math.max(most, sizeOf(store));
  }
  assert.ok(most <= 50 + 10 + 102, String(most));
  assert.equal((await entriesOf(keyvAt(store, { namespace: 'n0' }))).length, 50);
  assert.ok(!store.names().includes('keyv:n3'));
});

test('a sweep also comes with the first write after an hour, and on request', async () => {
  const adapter = new KeyvPerdure(newPath());
  await adapter.setMany([1, 2, 3].map((n) => ({ key: `k${n}`, value: n, ttl: n * 1e6 })));
  time += 1.5e6;
  assert.deepEqual([await adapter.prune(), sizeOf(adapter.store)], [1, 2]);
  time += 3.7e6;
  await adapter.set('stays', 1);
  assert.equal(sizeOf(adapter.store), 1);
});

test('without a serializer, values are stored exactly and come back as copies', async () => {
  const keyv = keyvAt(newPath(), { serialize: undefined, deserialize: undefined });
  const value = new Map([[1n, { at: new Date(5) }]]);
  await keyv.set('k', value);
  (await keyv.get('k')).clear();
  assert.deepEqual([...(await keyv.get('k'))], [...value]);
});

test('a batch with a bad item stores nothing, and the adapter goes on working', async () => {
  const adapter = new KeyvPerdure(newPath());
  const good = { key: 'good', value: 1 };
  await assert.rejects(
    adapter.setMany([good, { key: 'f', value: () => {} }]),
    coded('UNSUPPORTED'),
  );
  await assert.rejects(adapter.setMany([good, { ...good, ttl: '1s' }]), coded('INVALID', 'ttl'));
  assert.equal(await adapter.has('good'), false);
  await adapter.set('good', 1);
  assert.deepEqual(
    [await adapter.deleteMany(['no', 'good']), await adapter.has('good')],
    [false, false],
  );
  assert.throws(
    () => new KeyvPerdure(adapter.store, { history: 2 }),
    coded('INVALID', 'openStore'),
  );
  await adapter.disconnect();
  await assert.rejects(adapter.get('good'), coded('CLOSED'));
});

test('a read-only adapter reads, also a namespace that does not exist', async () => {
  const path = newPath();
  await keyvAt(path).set('k', 1);
  const reader = (namespace) =>
    new Keyv(new KeyvPerdure(path, { readOnly: true }), { namespace, throwOnErrors: true });
  assert.deepEqual([await reader('keyv').get('k'), await reader('other').get('k')], [1, undefined]);
});

test.run();
