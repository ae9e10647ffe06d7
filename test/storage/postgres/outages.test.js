// A server that is away or refuses its clients, and stores that change under idle ones.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { Outage } from '../../../dist/storage/postgres/outage.js';
import { coded, collector, patient, turn, until } from '../../support/index.js';
import { open, openApart } from '../../support/places.js';
import { PASSWORD, placeOn, startServer } from '../../support/postgres.js';
import { listAt, startClient, waitingOut } from './clients.js';
import { CUTS, startNetwork } from './network.js';

const server = await startServer();

/** Changes to the tables that permanently invalidate a client's state, and send no notification. */
const HARMS = {
  deleted: ['NOT_FOUND', 'DELETE FROM @perdure_stores; DELETE FROM @perdure_commits'],
  'deleted, and its commits left': ['NOT_FOUND', 'DELETE FROM @perdure_stores'],
  'rolled back': ['CORRUPT', 'DELETE FROM @perdure_commits WHERE generation = 2'],
  'given another history': ['CORRUPT', 'UPDATE @perdure_commits SET writer = 7'],
  'dropped with its tables': ['INVALID', 'DROP TABLE @perdure_commits'],
};

test('idle clients, subscribers and waiters are told that their store is gone or rolled back', () =>
  Promise.all(
    Object.entries(HARMS).map(async ([title, [code, statements]], index) => {
      const place = placeOn(server, { schema: `harm${index}`, ...patient });
      const [idle, waiting] = [collector(), collector()];
      const store = openApart(place, { onWarning: idle.onWarning });
      const list = store.list('l');
      list.push(1);
      const waiter = openApart(place, { onWarning: waiting.onWarning });
      const wait = waiter.waitFor(() => false).catch((error) => error.code);
      await server.sql(statements.replaceAll('@', `${place.schema}.`));
      await until(() => idle.warnings.length > 0 && waiting.warnings.length > 0);
      assert.throws(() => list[0], coded(code));
      await turn();
      for (const each of [store, waiter]) each.close();
      // Dropped tables may be restored from a dump, so in that case `waitFor` keeps waiting until the close.
      const ending = code === 'INVALID' ? 'CLOSED' : code;
      const told = [idle.codes(), waiting.codes(), await wait];
      assert.deepEqual(told, [['WATCH_FAILED'], ['WATCH_FAILED'], `PERDURE_${ending}`], title);
    }),
  ));

test('a waiter that has been told of a rollback is not warned again', async () => {
  const place = placeOn(server, { schema: 'once', ...patient });
  const [waiting, idle] = [collector(), collector()];
  const waiter = openApart(place, { onWarning: waiting.onWarning });
  waiter.list('l').push(1);
  const wait = waiter.waitFor(() => false);
  await server.sql('TRUNCATE once.perdure_commits');
  await assert.rejects(wait, coded('CORRUPT'));
  // Once a client that was opened later has had a heartbeat, the waiter has had one too.
  const later = openApart({ ...place, name: 'later' }, { onWarning: idle.onWarning });
  await server.sql('DELETE FROM once.perdure_stores WHERE name = $1', 'later');
  await until(() => idle.warnings.length > 0);
  assert.deepEqual(waiting.codes(), ['WATCH_FAILED']);
  for (const each of [waiter, later]) each.close();
});

test('a commit that was not announced is found', async () => {
  const place = placeOn(server, { schema: 'quiet', ...patient });
  const writer = openApart(place);
  writer.list('l').push('unannounced');
  writer.close();
  await server.sql(`CREATE TABLE last AS SELECT * FROM quiet.perdure_commits WHERE generation = 2;
    DELETE FROM quiet.perdure_commits WHERE generation = 2`);
  const store = open(place);
  const wait = store.waitFor(() => store.list('l')[0], patient);
  await server.sql('INSERT INTO quiet.perdure_commits SELECT * FROM last');
  assert.equal(await wait, 'unannounced');
  store.close();
});

test('a changed password is told once, and a new one in PGPASSWORD is used', async () => {
  await server.sql("CREATE ROLE worker LOGIN SUPERUSER PASSWORD 'first'");
  const direct = placeOn(server, patient);
  const place = { ...direct, url: server.url.replace(`app:${PASSWORD}`, 'worker') };
  const [idle, waiting] = [collector(), collector()];
  process.env.PGPASSWORD = 'first';
  const [store, waiter] = [idle, waiting].map(({ onWarning }) => openApart(place, { onWarning }));
  const list = store.list('l');
  const wait = waiter.waitFor(() => waiter.list('l')[0], patient);
  await server.sql(`ALTER ROLE worker PASSWORD 'second'`);
  await server.sql(
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = 'worker'",
  );
  await until(() => idle.warnings.length > 0 && waiting.warnings.length > 0);
  assert.match(waiting.warnings[0].message, /password authentication failed.*Check the user/);
  const logins = () =>
    fs.readFileSync(`${server.data}.log`, 'utf8').split('FATAL:  password').length;
  const before = logins();
  for (let i = 0; i < 100; i++)
    assert.throws(() => list.push('refused'), coded('WRITE_FAILED', 'password'));
  assert.ok(logins() - before < 30);
  assert.equal(list.length, 0);
  process.env.PGPASSWORD = 'second';
  list.push('job');
  assert.equal(await wait, 'job');
  assert.deepEqual([idle.codes(), waiting.codes()], [['WATCH_FAILED'], ['WATCH_FAILED']]);
  delete process.env.PGPASSWORD;
  for (const each of [store, waiter]) each.close();
});

test('the pauses between reconnections grow, and most for a login that is refused', () => {
  const { now } = performance;
  const attemptsInAMinute = (failure) => {
    let [ms, attempts] = [0, 0];
    performance.now = () => ms;
    for (const outage = new Outage(10_000); (ms += outage.nextPauseMs()) < 60_000; attempts++)
      outage.noteFailure(failure);
    performance.now = now;
    return attempts;
  };
  const [away, refused] = ['ECONNREFUSED', '28P01'].map((code) => attemptsInAMinute({ code }));
  assert.ok(away >= 30 && away <= 46 && refused >= 9 && refused <= 15, `${away} ${refused}`);
});

const OUTAGES = { refusing: 'cutAll', silent: 'silence' };

for (const [kind, harm] of Object.entries(OUTAGES)) {
  test(`calls do not wait for a ${kind} server that is known to be down, and recover`, () =>
    waitingOut(async (timeout) => {
      const network = await startNetwork(server);
      const direct = placeOn(server, patient);
      // A call that waits for the server pauses between its attempts, or waits for a whole one.
      const calls = async ({ store, list }) => {
        const outcomes = [];
        const steps = [() => list.push(1), () => store.refresh(), () => store.withLock('x', Date)];
        for (const step of [...steps, ...steps])
          await (async () => step())().catch(({ code }) => outcomes.push(code.slice(8)));
        return [...outcomes, globalThis.warnings];
      };
      const steps = [
        () =>
          void process.on('warning', () => (globalThis.warnings = (globalThis.warnings ?? 0) + 1)),
        async ({ sleep }) => {
          while (!globalThis.warnings) await sleep(10);
        },
        calls,
        ({ store, list }) => store.waitFor(() => list[0]),
        ({ list }) => list.push('back'),
      ];
      const client = await startClient({ ...direct, url: network.url, timeout }, steps);
      await client.step();
      [network.isOpen, network.isSilent] = [false, kind === 'silent'];
      network[harm]();
      await client.step();
      const before = network.attempts;
      const failures = ['WRITE_FAILED', 'UNREACHABLE', 'WRITE_FAILED'];
      assert.deepEqual(await client.step(), [...failures, ...failures, 1]);
      // The calls must fail at once. If they waited, there would be six attempts that time out, or
      // dozens that are refused.
      const attempts = network.attempts - before;
      assert.ok(attempts <= (kind === 'silent' ? 3 : 10), `${attempts} attempts`);
      const other = open(direct);
      other.list('l').push('missed');
      other.close();
      network.isOpen = true;
      assert.deepEqual([await client.step(), await client.step()], ['missed', 2]);
      network.close();
    }));
}

for (const given of ['place', 'store']) {
  test(`Keyv on a ${given} recovers from a commit that was left in doubt`, () =>
    waitingOut(async (timeout) => {
      const network = await startNetwork(server);
      const place = placeOn(network, { timeout });
      const start = `async ({ require, where, store }) => {
        const [place, given] = ${JSON.stringify([place, given])};
        if (given === 'place') store.close();
        const adapter = new (require('perdure/keyv').KeyvPerdure)(given === 'place' ? where(place) : store);
        globalThis.keyv = new (require('keyv').Keyv)(adapter).on('error', () => {});
        return await keyv.set('early', 1);
      }`;
      const client = await startClient(place, [
        start,
        () => globalThis.keyv.set('doubted', 2),
        async () => [await globalThis.keyv.set('away', 3), await globalThis.keyv.get('early')],
        async ({ sleep }) => {
          while (!(await globalThis.keyv.set('back', 4))) await sleep(10);
          return await globalThis.keyv.getMany(['early', 'doubted', 'away', 'back']);
        },
      ]);
      assert.equal(await client.step(), true);
      network.atCommit = (...args) => ((network.isOpen = false), CUTS.after(...args));
      assert.deepEqual([await client.step(), await client.step()], [false, [false, 1]]);
      network.isOpen = true;
      const answer = await Promise.race([client.step(), sleep(60_000, 'never', { ref: false })]);
      await client.kill();
      assert.deepEqual(answer, [1, 2, null, 4]);
      network.close();
    }));
}

test('a store is one state in a thread before and after a restart, and its clone is another', async () => {
  const place = placeOn(server, patient);
  const first = open(place, { lockTimeout: 200 });
  const list = first.list('l');
  const clone = await server.clone();
  await clone.start();
  const [second, cloned] = [open(place), open({ ...place, url: clone.url })];
  const { generation } = first;
  first.transaction(() => {
    list.push('first');
    second.list('l').push('second');
    cloned.list('l').push('clone');
  });
  assert.equal(first.generation, generation + 1);
  await server.control('restart', '-m', 'fast');
  first.transaction(() => {
    const third = open({ ...place, url: `${server.url}?application_name=third` });
    third.list('l').push('third');
    third.close();
  });
  for (const each of [first, second, cloned]) each.close();
  assert.deepEqual(listAt(place), ['first', 'second', 'third']);
  assert.deepEqual(listAt({ ...place, url: clone.url }), ['clone']);
  await clone.stop();
});

test.run();
