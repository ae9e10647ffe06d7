// Servers that crash, and others that take their place.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { coded } from '../../support/index.js';
import { open } from '../../support/places.js';
import { placeOn, startServer } from '../../support/postgres.js';
import { listAt, startClient, startWriters } from './clients.js';
import { startNetwork } from './network.js';

/** A loaded machine may take this long to start a server. */
const patient = { timeout: 60_000 };
const server = await startServer();
// A crash loses what the server has not written, so these defaults would lose commits.
server.append('postgresql.conf', 'synchronous_commit = off\nwal_writer_delay = 10s');

test('the server is restarted in immediate mode under three writers', async () => {
  await server.control('reload');
  const place = placeOn(server, patient);
  const writers = startWriters(place);
  for (let round = 0; round < 2; round++) {
    await writers.progress();
    await server.stop('immediate');
    await server.start();
  }
  await writers.progress();
  await writers.audit(place);
});

test('a server that has lost commits is an error, however far it has gone since', async () => {
  const network = await startNetwork(server);
  const places = { behind: 0, level: 1, ahead: 3, compacted: 6 };
  const direct = Object.keys(places).map(() => placeOn(server, patient));
  for (const place of direct) open(place).close();
  const lagging = await server.clone();
  await lagging.start();
  const steps = [
    ({ list }) => list.push('lost'),
    ({ list }) => list.push('fork'),
    ({ store }) => store.refresh(),
  ];
  const clients = await Promise.all(
    direct.map((place) => startClient({ ...place, url: network.url }, steps)),
  );
  for (const client of clients) assert.equal(await client.step(), 1);
  for (const [index, count] of Object.values(places).entries()) {
    const store = open({ ...direct[index], url: lagging.url });
    for (let i = 0; i < count; i++) {
      store.list('l').push('other');
      if (count === places.compacted) await store.compact();
    }
    store.close();
  }
  network.server = lagging;
  network.cutAll();
  for (const client of clients)
    assert.deepEqual(
      [await client.step(), await client.step()],
      ['PERDURE_CORRUPT', 'PERDURE_CORRUPT'],
    );
  assert.deepEqual(listAt({ ...direct[1], url: lagging.url }), ['other']);
  network.close();
  await lagging.stop();
});

test('a synchronous standby is promoted under three writers', async () => {
  const standby = await server.clone();
  standby.append('standby.signal', '');
  standby.append('postgresql.conf', `primary_conninfo = '${server.url}'`);
  server.append('postgresql.conf', "synchronous_standby_names = '*'");
  await standby.start();
  await server.control('reload');
  while (
    (await server.sql("SELECT FROM pg_stat_replication WHERE sync_state = 'sync'")).length === 0
  )
    await sleep(20);

  const network = await startNetwork(server);
  const place = placeOn(network, patient);
  const direct = { ...place, url: standby.url };
  const writers = startWriters(place);
  await writers.progress();
  assert.throws(() => open(direct), coded('UNREACHABLE', 'primary'));
  // The writers come to the standby before it is ready for them.
  network.server = standby;
  await server.stop('immediate');
  await sleep(200);
  await standby.promote();
  await writers.progress();
  await writers.audit(direct);
  network.close();
});

test.run();
