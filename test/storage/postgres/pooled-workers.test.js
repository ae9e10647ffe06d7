// Workers count under a named lock behind a session pooler, while connections are cut and the server
// is restarted. Another program uses the same pool.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { test } from 'uvu';
import { runProcess, startProcess } from '../../support/children.js';
import { patient, seeded } from '../../support/index.js';
import { open } from '../../support/places.js';
import { connectTo, withPooler } from '../../support/pooler.js';
import { placeOn, startServer } from '../../support/postgres.js';
import { TRACES } from './clients.js';
import { startNetwork } from './network.js';

const ROUNDS = Number(process.env.ROUNDS ?? 16);

/** Reads, works without yielding, and writes. Says of each increment whether it was acknowledged. */
async function count({ open, say, block }, place) {
  const store = open(place, { onWarning() {} });
  const shared = store.dict('shared');
  while (!shared.has('stop')) {
    const increment = () => {
      const before = shared.get('count') ?? 0;
      block(Math.random() < 0.2 ? 120 : 5);
      shared.set('count', before + 1);
      return before + 1;
    };
    try {
      say(await store.withLock('count', increment));
    } catch (error) {
      if (error.code !== 'PERDURE_WRITE_FAILED') throw error;
      say('refused');
    }
  }
}

/** Visits the pool again and again, and notes each failure and each trace of another client. */
function startBystander(url, untouched) {
  const bystander = { visits: 0, noticed: [], isStopped: false };
  const visit = async () => {
    const client = await connectTo(url);
    for (let i = 0; i < 10; i++, await sleep(10))
      assert.deepEqual((await client.query(TRACES)).rows, untouched);
    await client.end();
    bystander.visits++;
  };
  const loop = async () => {
    while (!bystander.isStopped) await visit().catch((error) => bystander.noticed.push(error));
  };
  const loops = Promise.all([loop(), loop()]);
  return async () => {
    bystander.isStopped = true;
    await loops;
    assert.deepEqual(bystander.noticed, []);
    assert.ok(bystander.visits > 0);
  };
}

test('no update is lost, and the other program notices nothing', async () => {
  const server = await startServer();
  const untouched = await server.sql(TRACES);
  await withPooler(server, { pool_mode: 'session' }, async (pooler) => {
    const random = seeded(Number(process.env.SEED ?? 1));
    const networks = await Promise.all([1, 2, 3].map(() => startNetwork(pooler)));
    const direct = placeOn(server, patient);
    const workers = networks.map(({ url }) => startProcess(count, { ...direct, url }));
    const progress = async () => {
      for (const worker of workers) {
        for (const { length } = worker.said; !worker.said.slice(length).some(Number);)
          await worker.next();
      }
    };
    const cutAtRandom = async () => {
      const stopBystander = startBystander(pooler.url, untouched);
      for (let round = 0; round < ROUNDS / 2; round++) {
        await sleep(random(100));
        const first = random(3);
        for (const network of [networks[first], networks[(first + 1) % 3]])
          network[random(3) === 0 ? 'cutClientSide' : 'cutAll']();
        await progress();
      }
      await stopBystander();
    };
    await progress();
    await cutAtRandom();
    await server.stop('immediate');
    await server.start();
    await progress();
    await cutAtRandom();
    await runProcess(({ open }, place) => void open(place).dict('shared').set('stop', 1), direct);
    const said = (await Promise.all(workers.map((worker) => worker.finish()))).flat();
    const counts = said.filter(Number).sort((a, b) => a - b);
    const store = open(direct);
    const expected = Array.from({ length: store.dict('shared').get('count') }, (_, i) => i + 1);
    assert.deepEqual(counts, expected);
    assert.ok(said.includes('refused'), 'no cut has met a holder');
    store.close();
    for (const network of networks) network.close();
  });
});

test.run();
