// Addresses, tables, and rows that are not as they were written.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { inspect } from 'node:util';
import { openStore, PersistentList } from 'perdure';
import { defineModel } from 'perdure/models';
import { postgres } from 'perdure/postgres';
import { test } from 'uvu';
import { startProcess } from '../../support/children.js';
import { coded, collector, turn } from '../../support/index.js';
import { open, openApart, where } from '../../support/places.js';
import { closedPort, PASSWORD, placeOn, sharedServer, urlAt } from '../../support/postgres.js';
import { selfSigned } from './certificate.js';
import { listAt, sessionsOf } from './clients.js';

const server = await sharedServer();
const options = {
  host: '127.0.0.1',
  port: server.port,
  user: 'app',
  password: PASSWORD,
  database: 'postgres',
};

/** As `coded`, and no part of the error shows a password. */
const discreet =
  (...args) =>
  (error) =>
    coded(...args)(error) && !inspect(error).includes('sesame');

test('clients that race make the tables and the store once', async () => {
  const place = placeOn(server, { schema: 'race' });
  const job = ({ open, say, pause }, place) => {
    say('ready');
    pause();
    open(place).list('l').push(process.pid);
  };
  const racers = [1, 2, 3, 4].map(() => startProcess(job, place));
  for (const racer of racers) await racer.next();
  for (const racer of racers) racer.resume();
  for (const racer of racers) await racer.finish();
  assert.deepEqual(listAt(place).sort(), racers.map(({ pid }) => pid).sort());
});

test('stores share a database, and any text is a name', async () => {
  const names = ['a', 'A', `'; DROP TABLE perdure_stores; --`, '"$1\\ \n\u{1F600}'];
  const stores = names.flatMap((name) => [
    open({ url: server.url, name }),
    open({ url: server.url, schema: name }),
  ]);
  stores[0].transaction(() => stores.forEach((store, i) => store.list('l').push(i)));
  await stores[0].withLock('x', () => stores[2].withLock('x', () => {}, { timeout: 0 }));
  for (const [i, store] of stores.entries()) {
    store.close();
    assert.deepEqual(listAt({ url: store.location.replace('app@', `app:${PASSWORD}@`) }), [i]);
  }
});

test('two spellings of a URL share one state in a thread', () => {
  const first = new PersistentList(postgres(`${server.url}?store=twice`), { lockTimeout: 100 });
  const second = new PersistentList(postgres(options, { name: 'twice' }));
  first.transaction(() => second.push({}));
  assert.equal(first[0], second[0]);
  assert.equal(
    first.store.location,
    `postgres://app@127.0.0.1:${server.port}/postgres?store=twice`,
  );
  assert.ok(!inspect(postgres(options), { showHidden: true }).includes(PASSWORD));
});

test('a wrong password, database or port, and a silent server, are reported', async () => {
  const opening =
    (...args) =>
    () =>
      openStore(postgres(...args));
  assert.throws(opening(server.url.replace('open', 'shut')), discreet('INVALID', 'password'));
  assert.throws(opening(`${server.url}x`), discreet('INVALID', 'Create the database'));
  // With this timeout, an open that tried again would outlast the test run.
  const closed = `${urlAt(await closedPort())}?password=sesame`;
  assert.throws(opening(closed, { timeout: 3_600_000 }), discreet('UNREACHABLE', 'ECONNREFUSED'));
  const silent = createServer((socket) => socket.destroy()).listen(0, '127.0.0.1');
  await once(silent, 'listening');
  // This thread is blocked meanwhile, so the listener never gets to answer.
  assert.throws(
    opening(urlAt(silent.address().port), { timeout: 200 }),
    discreet('UNREACHABLE', '200 ms'),
  );
  silent.close();
});

test('bad addresses and options are refused before anything connects', () => {
  const host = `127.0.0.1:${server.port}`;
  const urls = [
    './state',
    `mysql://app:sesame@${host}`,
    ...['1/', '1#', '1?', 'x/'].map((start) => `postgres://app:${start}sesame@${host}/db`),
  ];
  for (const url of urls) assert.throws(() => postgres(url), discreet('INVALID', 'postgres://'));
  for (const connection of [undefined, 5, [], { ...options, password: () => 'sesame' }])
    assert.throws(() => postgres(connection), discreet('INVALID'));
  const bad = [
    { name: '' },
    { name: 'a\0' },
    { name: '\ud800' },
    { schema: 's'.repeat(64) },
    { schema: '$user' },
    { timeout: 0 },
    { ssl: true },
  ];
  for (const each of bad)
    assert.throws(() => postgres(server.url, each), coded('INVALID', Object.keys(each)[0]));
});

test('TLS options reach pg, and the certificate is checked', async () => {
  const { cert, key } = selfSigned();
  server.append('server.crt', cert);
  server.append('server.key', key);
  server.append('postgresql.conf', 'ssl = on');
  await server.control('reload');
  while ((await server.sql('SHOW ssl'))[0].ssl !== 'on') await sleep(10);
  const opening = (ssl) => openStore(postgres({ ...options, application_name: 'secure', ssl }));
  assert.throws(() => opening(true), discreet('UNREACHABLE', 'self-signed'));
  const store = opening({ ca: Buffer.from(cert), servername: 'localhost' });
  const rows = await server.sql(
    "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'secure'",
  );
  assert.deepEqual(rows, [{ ssl: true }]);
  store.close();

  // pg itself would drop the option for each of these parameters.
  const withUrl = (query, ssl) =>
    openStore(postgres({ connectionString: `${server.url}?${query}`, ssl }));
  const trusting = (ca) => ({ ca, servername: 'localhost' });
  for (const query of [
    'sslmode=verify-full',
    'ssl=true&store=tls',
    'sslmode=require&uselibpqcompat=true',
  ]) {
    withUrl(query, trusting(cert)).close();
    assert.throws(
      () => withUrl(query, trusting(selfSigned().cert)),
      discreet('UNREACHABLE', 'self-signed'),
    );
  }
  assert.throws(
    () => withUrl('sslmode=verify-full', { rejectUnauthorized: false }),
    discreet('UNREACHABLE', 'self-signed'),
  );
  withUrl(`sslrootcert=${server.data}/server.crt`, { servername: 'localhost' }).close();
  for (const query of ['sslmode=disable', 'sslmode=no-verify', 'ssl=0']) {
    assert.throws(() => withUrl(query, trusting(cert)), discreet('INVALID', query));
    withUrl(query, { servername: 'localhost' }).close();
  }
});

test('readOnly creates nothing, and needs no more than SELECT', async () => {
  const place = placeOn(server, { schema: 'guarded' });
  assert.throws(() => open(place, { readOnly: true }), coded('NOT_FOUND', 'no store'));
  assert.deepEqual(await server.sql("SELECT FROM pg_namespace WHERE nspname = 'guarded'"), []);
  const owner = open(place);
  owner.list('l').push(1);
  owner.close();
  await server.sql(`CREATE ROLE guest LOGIN PASSWORD '${PASSWORD}'`);
  const guest = { ...place, url: server.url.replace('app:', 'guest:') };
  assert.throws(() => listAt(guest), discreet('INVALID', 'Grant'));
  await server.sql(
    'GRANT USAGE ON SCHEMA guarded TO guest; GRANT SELECT ON ALL TABLES IN SCHEMA guarded TO guest',
  );
  assert.deepEqual(listAt(guest), [1]);
  const refused = open(guest).list('l');
  assert.throws(() => refused.push(2), discreet('WRITE_FAILED', 'permission denied'));
  await server.sql('GRANT INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA guarded TO guest');
  await refused.store.compact(refused.push(3));
  assert.deepEqual(listAt(place), [1, 3]);
  refused.store.close();
});

test('big commits and snapshots go through chunks, and old ones are removed', async () => {
  const place = placeOn(server, { schema: 'big' });
  const [store, other] = [open(place, { history: 0 }), openApart(place, { readOnly: true })];
  const dict = store.dict('d');
  for (const size of [65_000, 66_000, 1 << 20, 3_000_001]) {
    const bytes = randomBytes(size);
    dict.set('k', bytes);
    other.refresh();
    assert.ok(bytes.equals(other.dict('d').get('k')));
  }
  await store.compact();
  const reopened = openApart(place);
  assert.ok(dict.get('k').equals(reopened.dict('d').get('k')));
  const [{ bytes }] = await server.sql(
    'SELECT sum(length(bytes))::int AS bytes FROM big.perdure_chunks',
  );
  assert.equal(bytes, store.stats().snapshotBytes);
  for (const each of [store, other, reopened]) each.close();
});

test('compaction keeps the rows within a small multiple of the data', () => {
  const store = open(placeOn(server));
  const dict = store.dict('d');
  for (let i = 0; i < 200; i++) dict.set('k', String(i).repeat(10_000));
  assert.ok(store.stats().diskBytes < 1.5e6, inspect(store.stats()));
  store.close();
});

test('a damaged snapshot is rebuilt, and a damaged or missing commit is an error', async () => {
  const place = placeOn(server, { schema: 'harm' });
  const store = open(place);
  for (const n of [1, 2]) await store.compact(store.list('l').push(n));
  store.list('l').push(3);
  store.list('l').push(4);
  store.close();
  await server.sql(`UPDATE harm.perdure_chunks SET bytes = set_byte(bytes, 9, get_byte(bytes, 9) # 1)
    WHERE file = (SELECT id FROM harm.perdure_files WHERE generation = 3)`);
  const { onWarning, codes } = collector();
  const rebuilt = open(place, { onWarning, readOnly: true });
  assert.deepEqual([[...rebuilt.list('l')], codes()], [[1, 2, 3, 4], ['DAMAGED_SNAPSHOT']]);
  rebuilt.close();
  await server.sql('UPDATE harm.perdure_commits SET checksum = checksum # 1 WHERE generation = 4');
  assert.throws(() => open(place, { onWarning }), coded('CORRUPT', 'generation 4'));
  await server.sql('DELETE FROM harm.perdure_commits WHERE generation = 4');
  assert.throws(() => open(place, { onWarning }), coded('CORRUPT', 'generation 4'));
  await server.sql('DELETE FROM harm.perdure_chunks');
  assert.throws(() => open(place, { onWarning }), coded('CORRUPT', 'snapshot'));
});

test('a snapshot whose commit is missing is an error, and not an older state', async () => {
  const place = placeOn(server, { schema: 'orphan' });
  const store = open(place);
  await store.compact(store.list('l').push(1));
  store.close();
  await server.sql('DELETE FROM orphan.perdure_commits WHERE generation = 2');
  assert.throws(() => open(place), coded('CORRUPT', 'generation 2'));
  open(place, { readOnly: true, at: 1 }).close();
});

test('a store that was deleted takes no writes, and its name opens as a new one', async () => {
  const place = placeOn(server);
  const list = new PersistentList(where(place), { initial: ['old'] });
  await server.sql(
    `WITH gone AS (DELETE FROM perdure.perdure_stores WHERE name = $1 RETURNING id)
    DELETE FROM perdure.perdure_commits WHERE store IN (SELECT id FROM gone)`,
    place.name,
  );
  assert.throws(() => list.push(1), coded('NOT_FOUND', 'deleted'));
  assert.equal(new PersistentList(where(place)).length, 0);
  list.close();
});

test('reads ask the server nothing, and a close frees the connection', async () => {
  const list = new PersistentList(
    postgres({ ...options, application_name: 'quiet' }, { name: 'quiet' }),
    { initial: [1] },
  );
  const statements = async () =>
    (await server.sql("SELECT query FROM pg_stat_activity WHERE application_name = 'quiet'")).map(
      ({ query }) => query,
    );
  for (let i = 0; i < 5; i++, await turn()) assert.equal(list[0], 1);
  assert.doesNotMatch(String(await statements()), /follow/);
  list.close();
  while ((await statements()).length > 0) await sleep(10);
});

test('a thread that never yields keeps no connection that it is done with', async () => {
  const job = ({ open, say, pause }, place) => {
    open(place).close();
    open(place);
    pause(say('open'));
  };
  const client = startProcess(job, placeOn(server));
  await client.next();
  while ((await sessionsOf(server, client)) > 1) await sleep(10);
  await client.kill();
});

test('a model can be kept in PostgreSQL', () => {
  class Item {
    name = '';
    quantity = 0;
  }
  const open = () => openStore(postgres(server.url, { name: 'models' }));
  const [first, define] = [open(), (storage) => defineModel(Item, 'items/{name}.yml', { storage })];
  define(first).create({ name: 'bolt' }).quantity += 3;
  first.close();
  const second = open();
  assert.deepEqual(
    define(second)
      .list()
      .map((item) => ({ ...item })),
    [{ name: 'bolt', quantity: 3 }],
  );
  second.close();
});

test('a program given with --eval works, and ends without a close', () => {
  const program = `import { PersistentList } from 'perdure';
    import { postgres } from 'perdure/postgres';
    const list = new PersistentList(postgres(process.argv[1], { name: 'eval' }));
    list.store.withLock('x', () => new Promise(() => {}));
    console.log(String(list.push(1)));`;
  const args = ['--input-type=module', '--eval', program, server.url];
  assert.equal(
    execFileSync(process.execPath, args, {
      cwd: import.meta.dirname,
      encoding: 'utf8',
      timeout: 60_000,
    }),
    '1\n',
  );
});

test("a server's options in the place of a path are refused without their password", () => {
  for (const where of [{ url: `postgres://app:${PASSWORD}@db/app` }, { password: PASSWORD }])
    assert.throws(() => openStore(where), discreet('INVALID', 'postgres()'));
});

test.run();
