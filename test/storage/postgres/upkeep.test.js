// What a database's administrator and host do: settings of roles, maintenance, and freezing.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { coded, patient, turn, until } from '../../support/index.js';
import { open, openApart } from '../../support/places.js';
import { connectTo } from '../../support/pooler.js';
import { PASSWORD, placeOn, sharedServer } from '../../support/postgres.js';
import { listAt, startClient, waitingOut } from './clients.js';
import { CUTS, startNetwork } from './network.js';

const server = await sharedServer();
const as = (role, { url }) => url.replace('app:', `${role}:`);

test('a user who is set to take on another role recovers from a cut', async () => {
  await server.sql(`CREATE ROLE owner; GRANT CREATE ON DATABASE postgres TO owner;
    CREATE ROLE member LOGIN PASSWORD '${PASSWORD}' IN ROLE owner; ALTER ROLE member SET role = owner`);
  const network = await startNetwork(server);
  const place = placeOn({ url: as('member', network) }, { schema: 'owned', ...patient });
  const client = await startClient(place, [({ list }) => list.push('cut')], { lockTimeout: 2000 });
  network.atCommit = CUTS['on one side'];
  assert.deepEqual([await client.step(), network.atCommit], [1, undefined]);
  network.close();
});

test('a server that tracks no statements lets a client end its old session', async () => {
  await server.sql(`CREATE ROLE untracked LOGIN SUPERUSER PASSWORD '${PASSWORD}';
    ALTER ROLE untracked SET track_activities = off`);
  const network = await startNetwork(server);
  const place = placeOn({ url: as('untracked', network) }, patient);
  const client = await startClient(place, [({ list }) => list.push('cut')], { lockTimeout: 2000 });
  network.atCommit = CUTS['on one side'];
  assert.deepEqual([await client.step(), network.atCommit], [1, undefined]);
  network.close();
});

test('a user who may end no session reconnects all the same', async () => {
  await server.sql(`CREATE ROLE modest LOGIN PASSWORD '${PASSWORD}'; GRANT CREATE ON DATABASE postgres TO modest;
    REVOKE EXECUTE ON FUNCTION pg_terminate_backend FROM PUBLIC`);
  const store = open(placeOn({ url: as('modest', server) }, { schema: 'modest', ...patient }));
  await server.sql(
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'modest'",
  );
  assert.equal(store.list('l').push(1), 1);
  store.close();
});

test("a role's time limits end neither a held lock nor a wait", async () => {
  const limits = await server.sql(`SELECT name FROM pg_settings WHERE name IN ('statement_timeout',
    'lock_timeout', 'idle_session_timeout', 'idle_in_transaction_session_timeout', 'transaction_timeout')`);
  await server.sql(`CREATE ROLE hurried LOGIN SUPERUSER PASSWORD '${PASSWORD}'`);
  for (const { name } of limits) await server.sql(`ALTER ROLE hurried SET ${name} = 400`);
  const direct = placeOn(server, patient);
  const slow = ({ store, say, block }) => store.transaction(() => (say('inside'), block(1000)));
  const other = await startClient(direct, [slow]);
  const store = open({ ...direct, url: as('hurried', server) });
  await store.withLock('x', async (lost) => {
    await sleep(1000);
    await other.step();
    assert.deepEqual([store.list('l').push(1), lost.aborted], [1, false]);
  });
  store.close();
});

test('a client that connected while writes were forbidden recovers when they are allowed', async () => {
  const direct = placeOn(server, patient);
  const first = open(direct);
  first.list('l').push('first');
  first.close();
  await server.sql(`CREATE ROLE over_quota LOGIN SUPERUSER PASSWORD '${PASSWORD}'`);
  const forbid = (value) =>
    server.sql(`ALTER ROLE over_quota SET default_transaction_read_only = ${value}`);
  const readOnly = coded('WRITE_FAILED', 'read-only', 'Nothing was committed');
  for (const item of ['small', 'x'.repeat(100_000)]) {
    await forbid(true);
    const store = open({ ...direct, url: as('over_quota', server) });
    const push = () => store.withLock('x', () => store.list('l').push(item));
    // The error names the real cause, although the end of the session also loses the lock.
    for (let i = 0; i < 2; i++) await assert.rejects(push, readOnly);
    await forbid(false);
    // The current session may have started before the setting changed, so allow one retry.
    await push().catch((error) => readOnly(error) && push());
    store.close();
  }
  const lengths = listAt(direct, (item) => item.length);
  assert.deepEqual(lengths, [5, 5, 100_000]);
});

const MAINTENANCE = {
  reindex: 'REINDEX TABLE @',
  index: 'CREATE INDEX ON @ (size)',
  lock: 'LOCK TABLE @',
};

for (const [schema, statement] of Object.entries(MAINTENANCE)) {
  test(`a write that waits for ${statement} names its client, and keeps its named lock`, async () => {
    const place = placeOn(server, { schema, ...patient });
    const store = open(place, { lockTimeout: 100 });
    const list = store.list('l');
    const waiter = await startClient(place, [({ list }) => list.push('waited')]);
    const admin = await connectTo(server.url, { application_name: 'maintenance' });
    await store.withLock('x', async () => {
      await admin.query(`BEGIN; ${statement.replace('@', `${schema}.perdure_commits`)}`);
      const blamed = coded('LOCK_TIMEOUT', '"maintenance"', `process ${admin.processID})`);
      assert.throws(() => list.push('refused'), blamed);
      // The waiter takes the write lock, but the error must still blame the maintenance session.
      waiter.resume();
      await sleep(700);
      assert.throws(() => list.push('refused'), blamed);
      await admin.end();
      assert.equal(await waiter.next(), 1);
      list.push('next');
    });
    store.close();
    assert.deepEqual(listAt(place), ['waited', 'next']);
  });
}

test('reads do not wait for a locked table, and an open names the cause', async () => {
  const place = placeOn(server, { schema: 'vacuumed', ...patient });
  const store = open(place);
  const list = store.list('l');
  await startClient(place, [({ list }) => list.push('new')]).then((client) => client.step());
  const admin = await connectTo(server.url);
  await admin.query('BEGIN; LOCK TABLE vacuumed.perdure_commits');
  const blocked = () =>
    fs.readFileSync(`${server.data}.log`, 'utf8').split('; EXECUTE follow').length;
  const before = blocked();
  for (let i = 0; i < 5; i++, await turn()) assert.equal(list.length, 0);
  assert.ok(blocked() - before <= 1);
  await waitingOut(async (timeout) =>
    assert.throws(() => openApart({ ...place, timeout }), coded('UNREACHABLE', 'VACUUM FULL')),
  );
  await admin.end();
  await until(() => list.length === 1);
  store.close();
});

test("a commit waits for another program's slow commit that notifies", async () => {
  const place = placeOn(server, patient);
  const client = await startClient(place, [({ list }) => list.push(1)]);
  // Commits now wait for a standby that never answers, and one that notifies holds up all others that do.
  const reload = (standbys) =>
    server
      .sql(`ALTER SYSTEM SET synchronous_standby_names = '${standbys}'`)
      .then(() => server.control('reload'));
  await reload('absent');
  const other = await connectTo(server.url);
  const isWaiting = async () =>
    (await server.sql("SELECT FROM pg_stat_activity WHERE wait_event = 'SyncRep'")).length > 0;
  const commit = async () => {
    while (!isOver) await other.query('CREATE TABLE slow (); DROP TABLE slow; NOTIFY slow');
  };
  let isOver = false;
  const committing = commit();
  await until(isWaiting);
  isOver = true;
  client.resume();
  await sleep(1200);
  await reload('');
  assert.equal(await client.next(), 1);
  await committing.then(() => other.end());
});

/** Writes in a burst, whose last commit may keep the lock, and then freezes. */
const burstAndFreeze = ({ list, say }) => {
  for (let i = 0; i < 20; i++) list.push(i);
  say('written');
  process.kill(process.pid, 'SIGSTOP');
  return list.push('thawed');
};
const WRITE_LOCKS = `SELECT FROM pg_locks JOIN perdure.perdure_stores ON (classid::bigint << 32 | objid::bigint) = id
  WHERE locktype = 'advisory' AND objsubid = 1 AND name = $1`;

test('others go on when a process is frozen just after its writes have returned', async () => {
  // Whether the last write keeps the lock is a matter of timing. With an older server it never does.
  const mayKeep = await server.canExpire();
  await until(async () => {
    const place = placeOn(server, patient);
    const client = await startClient(place, [burstAndFreeze]);
    await client.step();
    await sleep(50);
    const hasKept = (await server.sql(WRITE_LOCKS, place.name)).length > 0;
    const store = open(place, { lockTimeout: 20_000 });
    assert.equal(store.list('l').push('other'), 21);
    store.close();
    const thaw = setInterval(() => client.signal('SIGCONT'), 20);
    assert.equal(await client.next().finally(() => clearInterval(thaw)), 22);
    return hasKept === mayKeep;
  });
});

test('a frozen process keeps its named lock, and one that is slow keeps the write lock', async () => {
  const burst = 'for (let i = 0; i < 20; i++) list.push(i);';
  const freeze = `say('frozen'); process.kill(process.pid, 'SIGSTOP');`;
  const steps = [
    `({ store, list, say }) => store.withLock('x', () => { ${burst} ${freeze} })`,
    `({ store, list, say }) => { ${burst} return store.withLock('x', () => { ${freeze} }); }`,
    `({ store, list, say, pause }) => { ${burst} store.transaction(() => pause(say('slow'))); }`,
  ];
  // Each is started several times, since not every burst keeps the lock.
  const places = [...steps, ...steps].map(() => placeOn(server, patient));
  const clients = [];
  for (const [i, place] of places.entries()) clients.push(await startClient(place, [steps[i % 3]]));
  for (const client of clients) await client.step();
  await sleep(1500);
  for (const [i, place] of places.entries()) {
    const store = open(place, { lockTimeout: 10 });
    const enter = async () =>
      i % 3 < 2 ? store.withLock('x', Date, { timeout: 0 }) : store.list('m');
    await assert.rejects(enter, coded('LOCK_TIMEOUT', `perdure ${clients[i].pid}@`));
    store.close();
    await clients[i].kill();
  }
});

test('stats tell the room of the tables beside the data of the store', async () => {
  const store = open(placeOn(server, { schema: 'sized' }));
  const dict = store.dict('d');
  for (let i = 0; i < 200; i++) dict.set('k', String(i).repeat(300));
  await store.compact();
  const { diskBytes, tableBytes } = store.stats();
  const [{ bytes }] = await server.sql(`SELECT sum(pg_total_relation_size(relid))::int AS bytes
    FROM pg_stat_user_tables WHERE schemaname = 'sized'`);
  assert.ok(tableBytes > diskBytes && Math.abs(tableBytes - bytes) <= 64 << 10, `${tableBytes}`);
  store.close();
});

test.run();
