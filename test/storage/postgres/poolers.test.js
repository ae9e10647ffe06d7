// PgBouncer between the clients and the server, and other programs on the same pool.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { fails, storeOf } from '../../cli/run.js';
import { startProcess } from '../../support/children.js';
import { coded, patient, until } from '../../support/index.js';
import { open } from '../../support/places.js';
import { connectTo, withPooler } from '../../support/pooler.js';
import { placeOn, sharedServer } from '../../support/postgres.js';
import { listAt, startClient, TRACES } from './clients.js';
import { CUTS, startNetwork } from './network.js';

const server = await sharedServer();
const [UNTOUCHED] = await server.sql(TRACES);
const pidOf = async (client) => (await client.query('SELECT pg_backend_pid() AS pid')).rows[0].pid;

/** Takes `count` sessions of the pool at once, and gives what each shows of its former clients. */
async function tracesIn({ url }, count) {
  const clients = await Promise.all(Array.from({ length: count }, () => connectTo(url)));
  for (const client of clients) await client.query('BEGIN');
  const traces = await Promise.all(clients.map(async (it) => (await it.query(TRACES)).rows[0]));
  for (const client of clients) await client.query('COMMIT').then(() => client.end());
  return traces;
}

const SHARING = [
  { pool_mode: 'transaction', default_pool_size: 1 },
  { pool_mode: 'transaction', default_pool_size: 3 },
  { pool_mode: 'transaction', default_pool_size: 2, server_round_robin: 1 },
  { pool_mode: 'transaction', default_pool_size: 3, server_round_robin: 1 },
];

for (const settings of SHARING) {
  test(`a pooler is refused, and keeps no trace: ${JSON.stringify(settings)}`, () =>
    withPooler(server, settings, async (pooler) => {
      const size = settings.default_pool_size;
      const place = placeOn(pooler, { schema: 'refused', ...patient });
      const refuse = (options) =>
        assert.throws(() => open(place, options), coded('INVALID', 'pooler', 'direct URL'));
      refuse();
      await tracesIn(pooler, size);
      for (let i = 0; i < 3; i++) refuse({ readOnly: i === 0 });
      // Another program's statements now come between ours.
      const busy = startProcess(async ({ require, say }, url) => {
        const client = new (require('pg').Client)(url);
        for (say(await client.connect().then(() => 'ready')); ;) await client.query('SELECT 1');
      }, pooler.url);
      await busy.next();
      for (let i = 0; i < 5; i++) refuse();
      await busy.kill();
      assert.deepEqual(await tracesIn(pooler, size), Array(size).fill(UNTOUCHED));
      assert.deepEqual(await server.sql("SELECT FROM pg_namespace WHERE nspname = 'refused'"), []);
    }));
}

test('statement mode is refused, by the command line too', () =>
  withPooler(server, { pool_mode: 'statement' }, ({ url }) => {
    assert.throws(() => open({ url }), coded('INVALID', 'statement mode'));
    const path = storeOf((store) => store.list('l').push(1));
    fails(2, ['copy', path, url], 'direct URL');
  }));

test("a pooler's refusal of a password or a database is not taken for an outage", () =>
  withPooler(server, {}, ({ url }) => {
    assert.throws(() => open({ url: url.replace('open', 'shut') }), coded('INVALID', 'password'));
    assert.throws(() => open({ url: `${url}x` }), coded('INVALID', 'Create the database'));
  }));

test('a pooler with no room for the second connection is named', () =>
  // The test's connection to PgBouncer's console takes one of the two.
  withPooler(server, { max_client_conn: 2 }, ({ url }) => {
    assert.throws(() => open({ url }), coded('UNREACHABLE', 'second connection'));
  }));

const RESETS = { 'that resets': {}, 'that does not reset': { server_reset_query: '' } };

for (const [kind, reset] of Object.entries(RESETS)) {
  const oneSession = { pool_mode: 'session', default_pool_size: 1, ...reset };

  test(`a pool of one session ${kind} serves a store, and keeps no trace`, () =>
    withPooler(server, oneSession, async (pooler) => {
      const place = placeOn(pooler, patient);
      const store = open(place);
      await store.withLock('x', () => store.list('l').push(1));
      await store.compact();
      store.close();
      assert.deepEqual(await tracesIn(pooler, 1), [UNTOUCHED]);
      assert.deepEqual(listAt({ ...place, url: server.url }), [1]);
    }));

  test(`a reconnection spares the stranger who has got our old session, in a pool ${kind}`, () =>
    withPooler(server, { pool_mode: 'session', ...reset }, async (pooler) => {
      const network = await startNetwork(pooler);
      const push = ({ list }) => list.push('next');
      const client = await startClient(placeOn(network, patient), [push]);
      const text = 'SELECT pid FROM pg_stat_activity WHERE application_name LIKE $1';
      const ours = (await server.sql(text, `perdure ${client.pid}@%`)).map(({ pid }) => pid);
      network.isOpen = false;
      network.cutAll();
      await until(async () => {
        const servers = await pooler.command('SHOW SERVERS');
        return servers.every(({ state }) => state === 'idle');
      });
      // Other programs take every session that the client has ever used.
      const strangers = await Promise.all([...ours, 0].map(() => connectTo(pooler.url)));
      const pids = await Promise.all(strangers.map(pidOf));
      assert.ok(ours.every((pid) => pids.includes(pid)));
      network.isOpen = true;
      assert.equal(await client.step(), 1);
      assert.deepEqual(await Promise.all(strangers.map(pidOf)), pids);
      await Promise.all(strangers.map((stranger) => stranger.end()));
      network.close();
    }));
}

test('a session that comes back from a pool without a reset is cleared of its locks', () =>
  withPooler(server, { default_pool_size: 1, server_reset_query: '' }, async (pooler) => {
    const network = await startNetwork(pooler);
    const place = placeOn(network, patient);
    const hold = ({ store, say, pause }) => store.withLock('x', () => pause(say('held')));
    const client = await startClient(place, [hold, ({ list }) => list.push(1), () => {}]);
    await client.step();
    network.cutAll();
    const direct = open({ ...place, url: server.url });
    assert.equal(await direct.withLock('x', () => 'free', { timeout: 20_000 }), 'free');
    await client.step();
    assert.equal(await client.step(), 1);
    direct.close();
    await client.kill();
    network.close();
  }));

test('an old session that the pooler still keeps for us is ended, with its write lock', () =>
  withPooler(server, {}, async (pooler) => {
    const network = await startNetwork(pooler);
    const place = placeOn(network, patient);
    const client = await startClient(place, [({ list }) => list.push('cut')], {
      lockTimeout: 2000,
    });
    network.atCommit = CUTS['on one side'];
    assert.deepEqual([await client.step(), network.atCommit], [1, undefined]);
    network.close();
  }));

const ifExpiring = (await server.canExpire()) ? test : () => {};

ifExpiring(
  "a client that vanishes behind a pooler loses its lock, which the server's keepalives cannot see to",
  () =>
    withPooler(server, {}, async (pooler) => {
      const network = await startNetwork(pooler);
      const place = placeOn(network, { timeout: 1000 });
      const hold = ({ store, say, pause }) => store.withLock('x', () => pause(say('held')));
      // A machine that stalls for the short timeout fails the open.
      const client = await until(() => startClient(place, [hold]).catch(() => {}));
      await client.step();
      network.silence();
      await client.kill();
      const direct = open({ ...place, url: server.url, ...patient });
      assert.equal(await direct.withLock('x', () => 'free', patient), 'free');
      direct.close();
      network.close();
    }),
);

test('a pooler that is switched to transaction mode lets no two holders in', () =>
  withPooler(server, { pool_mode: 'session' }, async (pooler) => {
    const place = placeOn(pooler, patient);
    const warm = ({ store, list }) => store.withLock('x', () => list.push('warm'));
    const enter = ({ store, say, pause }) =>
      store.withLock('x', () => pause(say('inside')) && 'left', { timeout: 0 });
    const clients = [];
    for (let i = 0; i < 2; i++) clients.push(await startClient(place, [warm, enter]));
    for (const client of clients) await client.step();
    await pooler.command("SET pool_mode = 'transaction'");
    // Each session goes back to the pool with its next answer, and the last is then handed to both.
    await until(async () => {
      const servers = await pooler.command('SHOW SERVERS');
      return servers.every(({ state }) => state !== 'active');
    });
    const outcomes = [await clients[0].step(), await clients[1].step()];
    assert.ok(outcomes.includes('PERDURE_WRITE_FAILED'), String(outcomes));
    for (const client of clients) await client.kill();
  }));

test.run();
