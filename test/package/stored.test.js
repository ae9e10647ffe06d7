// Data that any release wrote opens, whole, in this one.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore, toPlain } from 'perdure';
import { postgres } from 'perdure/postgres';
import { openShelf } from 'perdure/shelf';
import { loadTree } from 'perdure/tree';
import { test } from 'uvu';
import { ok, run } from '../cli/run.js';
import { dumpOf, tablesOf } from '../storage/postgres/dump.js';
import { assertSame, coded, copyOf, newPath } from '../support/index.js';
import { sharedServer } from '../support/postgres.js';
import { needs } from '../support/needs.js';
import * as stored from './stored.js';

const { collectionsOf, edit, values } = stored;

const STORED = join(import.meta.dirname, 'stored');

function assertValues(actual, expected) {
  assertSame(actual, expected);
  const boxOf = (all) => (all.dict?.get('registered') ?? all.registered)[1];
  assert.equal(boxOf(actual).content, boxOf(expected).content);
}

function assertWhole(path) {
  const store = openStore(path, { migrations: [{ name: 'first', run: assert.fail }] });
  const expected = { dict: new Map(), list: [], set: new Set(), object: {} };
  edit(expected);
  assert.equal(store.names().length, 9);
  for (const name of ['snapshot', 'journal']) {
    assertValues(toPlain(collectionsOf(store, name)), expected);
    assertValues(store.dict('files').get(name).load(), values());
  }
  return store;
}

function assertModels(options, format) {
  const model = stored.ordersIn(options, format);
  assert.equal(model.list().length, 3);
  for (const expected of stored.orders()) {
    const order = toPlain(model.get(expected));
    // TOML puts an object's tables after its other keys.
    const flat = ({ extras, ...fields }) => [
      fields,
      Object.keys(extras)
        .sort()
        .map((name) => extras[name]),
    ];
    assertSame(flat(order), flat(expected));
    assert.deepEqual([order.box.content, order.extras.box.content], [1, 1]);
  }
  assert.equal(stored.settingsIn(options).get().x, 2);
}

for (const format of fs.readdirSync(STORED)) {
  const copy = (name) => copyOf(join(STORED, format, name));
  async function restoredServer() {
    const server = await sharedServer();
    const dump = fs.readFileSync(join(STORED, format, 'postgres.sql'), 'utf8');
    await server.sql(`DROP SCHEMA IF EXISTS perdure CASCADE; ${dump}`);
    return server;
  }

  needs(test, 'postgres')(
    `${format}: PostgreSQL's tables open, and are whole after a write and a compaction`,
    async () => {
      const { url } = await restoredServer();
      const other = openStore(postgres(url, { name: 'other' }));
      assert.deepEqual([...other.list('l')], [1, stored.LONG_TEXT]);
      other.close();
      ok('verify', url);
      const store = assertWhole(postgres(url));
      await store.compact(store.dict('files').set('new', 1));
      store.close();
      assertWhole(postgres(url)).close();
    },
  );

  needs(test, 'postgres')(
    `${format}: new tables differ from these only if their layout is higher`,
    async () => {
      const server = await restoredServer();
      const schema = `beside_${format.replace('-', '_')}`;
      openStore(postgres(server.url, { schema })).close();
      const higher = `SELECT FROM ${schema}.perdure_layout a, perdure.perdure_layout b WHERE a.version > b.version`;
      if ((await server.sql(higher)).length > 0) return;
      assert.equal(await tablesOf(server, schema), await tablesOf(server, 'perdure'));
    },
  );

  needs(test, 'postgres')(
    `${format}: the same tables with a newer layout are refused, and left as they are`,
    async () => {
      const server = await restoredServer();
      await server.sql('UPDATE perdure.perdure_layout SET version = 1000');
      const before = await dumpOf(server, 'perdure');
      for (const [name, readOnly] of [
        ['default', false],
        ['default', true],
        ['new', false],
      ]) {
        const opening = () => openStore(postgres(server.url, { name }), { readOnly });
        assert.throws(opening, coded('NEWER_FORMAT', 'layout 1000', 'upgrade'));
      }
      assert.match(run('copy', copy('store'), `${server.url}?store=new`).stderr, /layout 1000/);
      assert.equal(await dumpOf(server, 'perdure'), before);
    },
  );

  test(`${format}: the data of Keyv opens, and expires when it should`, async () => {
    const store = openStore(copy('keyv'));
    const keyvs = stored.keyvsIn(store);
    const held = (keyv) => keyv.get(['stays', 'expires']);
    await stored.atTime(stored.KEYV_TTL_MS, async () => {
      for (const keyv of keyvs) assert.deepEqual(await held(keyv), [stored.keyvValue(), 1]);
    });
    await keyvs[0].set('new', 1);
    const keysOf = (name) => [...store.dict(name).keys()];
    assert.deepEqual(['keyv:keyv', 'keyv:raw'].map(keysOf), [
      ['keyv:stays', 'keyv:new'],
      ['raw:stays'],
    ]);
    for (const keyv of keyvs) assert.deepEqual(await held(keyv), [stored.keyvValue(), undefined]);
  });

  test(`${format}: models load from a store and from files`, () => {
    assertModels({ storage: openStore(copy('model-store')) }, 'yml');
    const root = copy('model-files');
    for (const each of stored.MODEL_FORMATS) assertModels({ root }, each);
  });

  test(`${format}: a store opens, and is whole after a write and a compaction`, async () => {
    const path = copy('store');
    ok('verify', path);
    const store = assertWhole(path);
    await store.compact(store.dict('files').set('new', 1));
    store.close();
    assertWhole(path);
  });

  test(`${format}: an export imports`, () => {
    const path = newPath();
    ok('import', path, copy('export.jsonl'));
    assertWhole(path);
  });

  test(`${format}: a tree loads`, () => {
    const { compound, ...rest } = loadTree(copy('tree'));
    assertValues(rest, values());
    assert.deepEqual(compound, new Map([[{ x: 1 }, 2]]));
  });

  test(`${format}: a shelf opens with its layout`, () => {
    const shelf = openShelf(copy('shelf'));
    assert.deepEqual(shelf.check(), []);
    for (const project of ['a/b', 'A', 'a']) {
      const [entry, ...others] = shelf.find({ project, site: 'north', epochs: 2 });
      assert.deepEqual([entry.name, others], ['run-0', []]);
      assert.deepEqual(entry.get('rows.csv'), [{ id: '007', loss: 0.5, note: '=1' }]);
      assert.deepEqual(entry.get('x.npy').data, Float32Array.of(1, 2));
      assertValues(entry.get('all.msgpack'), values());
    }
  });
}

test.run();
