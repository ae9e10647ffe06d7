// What the files in stored/ hold. They were written once, by `node test/package/stored.js FOLDER`, and
// are never written again: a new format gets a new folder beside the old ones.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import Keyv from 'keyv';
import { openStore, registerType } from 'perdure';
import { KeyvPerdure } from 'perdure/keyv';
import { defineModel } from 'perdure/models';
import { postgres } from 'perdure/postgres';
import { openShelf } from 'perdure/shelf';
import { saveTree } from 'perdure/tree';
import { dumpOf } from '../storage/postgres/dump.js';
import { startServer } from '../support/postgres.js';

class Point {
  x = 1;
}

class Box {
  #content;
  get content() {
    return this.#content;
  }
  put(content) {
    this.#content = content;
    return this;
  }
}

const types = [
  { name: 'Point', class: Point, version: 2 },
  {
    name: 'Box',
    class: Box,
    mutators: ['put'],
    encode: (box) => [box.content],
    decode: ([content]) => new Box().put(content),
  },
];

types.forEach(registerType);

const withStack = (error) =>
  Object.defineProperty(error, 'stack', { value: 'stack', enumerable: false });
const BINARY = [
  Int8Array,
  Uint8Array,
  Uint8ClampedArray,
  Int16Array,
  Uint16Array,
  Int32Array,
  Uint32Array,
  Float32Array,
  Float64Array,
];

export const values = () => ({
  primitives: [
    undefined,
    null,
    true,
    false,
    0,
    -0,
    -33,
    2 ** 32,
    0.1,
    NaN,
    -Infinity,
    -(2n ** 70n),
  ],
  texts: ['', 'é😀', '\ud800', '\ufeffa', 'a\r\n', 'x'.repeat(300)],
  holes: [1, , 3],
  names: JSON.parse('{ "__proto__": 1, "a/b": 2, "A": 3, "a": 4, "..": 5, "CON": 6 }'),
  bare: Object.assign(Object.create(null), { a: 1 }),
  shaped: [1, 2, 3].map((n) => ({ n, m: -n })),
  map: new Map([
    ['b', 1],
    [2, 2],
    [1n, 3],
    [undefined, new Set([NaN, 'a'])],
  ]),
  wrapped: [new Date(5), new Date(NaN), /a/gi, new URL('a:b?c')],
  error: withStack(Object.assign(new RangeError('outer', { cause: 'inner' }), { code: 7 })),
  binary: [
    Buffer.of(1),
    Uint8Array.of(2).buffer,
    new DataView(new ArrayBuffer(1)),
    BigInt64Array.of(-1n),
    BigUint64Array.of(1n),
    ...BINARY.map((Class) => Class.of(1, 2)),
  ],
  registered: [new Point(), new Box().put(1)],
});

/** Every kind of edit, made alike to native and to persistent collections. */
export function edit({ dict, list, set, object }) {
  for (const [key, value] of Object.entries(values())) dict.set(key, value);
  dict.set(1, 'deleted').delete(1);
  dict.get('registered')[1].put(2);
  dict.get('shaped')[2].n = 'changed';
  list.push(3, 1, 2, 9);
  list.sort().reverse().splice(0, 1);
  list.length = 5;
  set.add('cleared').clear();
  set.add('a').add(1);
  object.progress = { line: 4 };
}

export const collectionsOf = (store, name) => ({
  dict: store.dict(`${name} dict`),
  list: store.list(`${name} list`),
  set: store.set(`${name} set`),
  object: store.object(`${name} object`),
});

/** Too long for the row of a commit in PostgreSQL. */
export const LONG_TEXT = 'x'.repeat(70_000);

/**
 * `extras` defaults to `null`, which implies no type, so its values are stored with the names of their
 * types.
 */
class Order {
  customer = '';
  id = 0;
  total = 0n;
  placed = new Date(0);
  link = new URL('a:b');
  tags = new Set(['']);
  counts = new Map([['', 0]]);
  point = new Point();
  box = new Box().put(0);
  extras = null;
}

export const orders = () =>
  ['a/b', 'A', 'a'].map((customer, id) => {
    const typed = {
      total: 2n ** 70n,
      placed: new Date(5),
      link: new URL('a:c'),
      tags: new Set(['x']),
      counts: new Map([['x', 1]]),
      point: new Point(),
      box: new Box().put(1),
    };
    return Object.assign(new Order(), { customer, id, ...typed, extras: { ...typed } });
  });

export const ordersIn = (options, format) =>
  defineModel(Order, `orders/{customer}/{id}.${format}`, options);
export const settingsIn = (options) => defineModel(Point, 'settings.yml', options);
export const MODEL_FORMATS = ['yml', 'json', 'toml'];

/** The TTL of the Keyv entries that expire. They are written with the clock at 0. */
export const KEYV_TTL_MS = 1000;
export const keyvValue = () => ({ text: 'é😀', bytes: Buffer.of(1) });
export const keyvsIn = (store) => [
  new Keyv(new KeyvPerdure(store), { throwOnErrors: true }),
  new Keyv(new KeyvPerdure(store), { namespace: 'raw', throwOnErrors: true, ...UNSERIALIZED }),
];
const UNSERIALIZED = { serialize: undefined, deserialize: undefined };

/** Runs `step` with the clock stopped at a time. */
export async function atTime(ms, step) {
  const { now } = Date;
  Date.now = () => ms;
  try {
    await step();
  } finally {
    Date.now = now;
  }
}

async function fill(where) {
  const store = openStore(where, { migrations: [{ name: 'first', run() {} }] });
  for (const name of ['snapshot', 'journal']) {
    edit(collectionsOf(store, name));
    store.dict('files').set(name, store.attach(values(), { folder: name }));
    store.drop(store.list('dropped') && 'dropped');
    if (name === 'snapshot') await store.compact();
  }
  return store;
}

async function writeDump(path) {
  const server = await startServer();
  // A second store covers two more things: a row in `perdure_receipts`, and a commit stored in chunks.
  const other = openStore(postgres(server.url, { name: 'other' }), { history: 0 });
  await other.compact(other.list('l').push(1));
  other.list('l').push(LONG_TEXT);
  other.close();
  (await fill(postgres(server.url))).close();
  fs.writeFileSync(path, await dumpOf(server, 'perdure'));
  await server.stop();
}

async function writeKeyv(path) {
  const store = openStore(path);
  await atTime(0, async () => {
    for (const keyv of keyvsIn(store)) {
      await keyv.set('stays', keyvValue());
      await keyv.set('expires', 1, KEYV_TTL_MS);
    }
  });
  store.close();
}

function writeModels(options, formats) {
  for (const format of formats) {
    for (const order of orders()) ordersIn(options, format).create(order);
  }
  settingsIn(options).create({ x: 2 });
}

async function write(root) {
  const store = await fill(join(root, 'store'));
  store.close();
  await writeDump(join(root, 'postgres.sql'));
  await writeKeyv(join(root, 'keyv'));
  writeModels({ root: join(root, 'model-files') }, MODEL_FORMATS);
  const storage = openStore(join(root, 'model-store'));
  writeModels({ storage }, ['yml']);
  storage.close();
  const main = join(import.meta.dirname, '../../dist/cli/main.js');
  execFileSync(process.execPath, [main, 'export', store.location, join(root, 'export.jsonl')]);
  saveTree(join(root, 'tree'), { ...values(), compound: new Map([[{ x: 1 }, 2]]) });
  const shelf = openShelf(join(root, 'shelf'), {
    levels: [
      'project',
      { name: 'site', prefix: 's_', optional: true },
      { name: 'run', auto: 'counter' },
    ],
    attributes: { epochs: { type: 'number', required: true } },
  });
  for (const project of ['a/b', 'A', 'a']) {
    const entry = shelf.create({ project, site: 'north', epochs: 2 });
    entry.put('rows.csv', [{ id: '007', loss: 0.5, note: '=1' }]);
    entry.put('x.npy', Float32Array.of(1, 2));
    entry.put('all.msgpack', values());
  }
  for (const name of fs.readdirSync(root, { recursive: true })) {
    if (name.endsWith('.lock')) fs.rmSync(join(root, name));
  }
}

if (process.argv[1] === import.meta.filename) await write(process.argv[2]);
