// Workloads on a throwaway PostgreSQL server on loopback, which syncs its commits. Its files are in
// the system's temporary folder: set TMPDIR if that is in memory.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import pg from 'pg';
import { PersistentDict } from '../dist/index.js';
import { postgres } from '../dist/storage/postgres/index.js';
import { startServer } from '../test/support/postgres.js';
import { millisecondsOf, start } from './tools.js';

const SLICES = 20;
const SLICE_WRITES = 200;
const RUN_MS = 3000;

const rowOf = (i) => [`key/${i}`, { name: `name ${i}`, country: 'AD', lat: i / 7, lng: i / 3 }];

export async function withServer(use) {
  const server = await startServer({ fsync: true });
  try {
    return await use(server);
  } finally {
    await server.stop();
  }
}

/** Compares `set` with a plain INSERT of the same row, in alternating batches. Two batches of each warm up. */
export const commit = () =>
  withServer(async ({ url }) => {
    const dict = new PersistentDict(postgres(url));
    const client = new pg.Client(url);
    await client.connect();
    await client.query('CREATE TABLE bare (key text PRIMARY KEY, value text)');
    const writers = {
      perdure: (key, value) => void dict.set(key, value),
      insert: (key, value) =>
        client.query('INSERT INTO bare VALUES ($1, $2)', [key, JSON.stringify(value)]),
    };
    const spentMs = { perdure: 0, insert: 0 };
    for (let slice = 0; slice < SLICES; slice++) {
      for (const [name, write] of Object.entries(writers)) {
        const ms = await millisecondsOf(async () => {
          for (let i = 0; i < SLICE_WRITES; i++) await write(...rowOf(slice * SLICE_WRITES + i));
        });
        if (slice >= 2) spentMs[name] += ms;
      }
    }
    dict.close();
    const reopened = new PersistentDict(postgres(url), { readOnly: true });
    const { rows } = await client.query('SELECT count(*)::int FROM bare');
    assert.deepEqual(
      [reopened.size, rows[0].count],
      [SLICES * SLICE_WRITES, SLICES * SLICE_WRITES],
    );
    reopened.close();
    await client.end();
    const figures = (ms) => {
      const microseconds = (1000 * ms) / ((SLICES - 2) * SLICE_WRITES);
      return { microseconds, perSecond: 1e6 / microseconds };
    };
    return { perdure: figures(spentMs.perdure), insert: figures(spentMs.insert) };
  });

/** One read in each turn of the event loop: `perdure`, or a `select` by primary key. */
export const read = (variant) =>
  withServer(async ({ url }) => {
    const rows = Array.from({ length: 1000 }, (_, i) => rowOf(i));
    const dict = new PersistentDict(postgres(url), { initial: rows });
    const client = new pg.Client(url);
    await client.connect();
    await client.query('CREATE TABLE bare (key text PRIMARY KEY, value json)');
    for (const row of rows) await client.query('INSERT INTO bare VALUES ($1, $2)', row);
    const select = { name: 'select', text: 'SELECT value FROM bare WHERE key = $1' };
    const get = {
      perdure: (key) => nextTurn().then(() => dict.get(key)),
      select: async (key) => (await client.query(select, [key])).rows[0].value,
    }[variant];
    const count = 20 * rows.length;
    const ms = await millisecondsOf(async () => {
      for (let i = 0; i < count; i++) {
        const [key, { name }] = rows[i % rows.length];
        assert.equal((await get(key)).name, name);
      }
    });
    dict.close();
    await client.end();
    return { perSecond: (1000 * count) / ms };
  });

/** Several processes increment one counter. `variant` is the number of processes. */
export const clients = (variant) =>
  withServer(async ({ url }) => {
    const counter = new PersistentDict(postgres(url), { initial: [['n', 0]] });
    const children = Array.from({ length: Number(variant) }, () =>
      start('postgres.js', 'client', url),
    );
    for (const child of children) await child.next();
    let counts;
    const ms = await millisecondsOf(async () => {
      for (const child of children) child.send('go');
      counts = await Promise.all(children.map((child) => child.next()));
    });
    await Promise.all(children.map((child) => child.exit));
    const total = counts.reduce((sum, count) => sum + count);
    counter.store.refresh();
    assert.equal(counter.get('n'), total);
    counter.close();
    return { perSecond: (1000 * total) / ms };
  });

/** One of the processes of `clients`. */
export async function client(url) {
  const counter = new PersistentDict(postgres(url));
  process.send('ready');
  await once(process, 'message');
  let count = 0;
  for (const end = performance.now() + RUN_MS; performance.now() < end; count++)
    counter.update('n', (n) => n + 1);
  counter.close();
  return count;
}
