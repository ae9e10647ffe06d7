// Eight workers under random kills, constant compaction and, on PostgreSQL, a crash of the server.
// The variables below make it harder.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { startProcessWith } from '../support/children.js';
import { newPath, seeded, until } from '../support/index.js';
import { placeOn, startServer } from '../support/postgres.js';
import { needs } from '../support/needs.js';
import { only, queueAt } from './support.js';

const JOBS = 20_000;
const WORKERS = 8;
const KILLS = Number(process.env.KILLS ?? 10);
/** Each process finishes too quickly to gain from V8's optimizer. */
const startProcess = (...job) =>
  startProcessWith(['--no-turbo-inlining', '--single-threaded-gc'], ...job);
const COMPACTION_PAUSE_MS = Number(process.env.COMPACTION_PAUSE_MS ?? 400);
const SEED = Number(process.env.SEED ?? 1);

/**
 * A worker. Each job in the first half adds one in the second. Some jobs throw, save a checkpoint, or
 * are killed.
 */
function work({ open, openQueue, sleep }, place, jobs, number) {
  const queue = openQueue(open(place), { attempts: 100, backoff: 1 });
  const [results, totals] = [queue.store.list('results'), queue.store.dict('totals')];
  const handler = async ({ data: n, attempt, save, saved, onDone }) => {
    if (n % 500 === 0 && saved === undefined) save(n);
    if (n % 100 === 0 && attempt === 1) throw new Error('once more');
    if (saved !== undefined && saved !== n) process.exit(3);
    await sleep(n % 3);
    onDone(() => {
      results.push(n);
      totals.update('sum', (sum = 0) => sum + n);
      if (n < jobs / 2) queue.add(n + jobs / 2, { delay: n % 50 ? 0 : 5 });
    });
  };
  return queue.work(handler, { until: 'empty', concurrency: [1, 8, 16, 32][number % 4] });
}

async function compactForEver({ open, sleep, say }, place, pauseMs) {
  for (const store = open(place, { history: 0, onWarning() {} }); ; await sleep(pauseMs))
    await store.compact().then(
      () => say('compacted'),
      ({ code }) => say(code),
    );
}

async function endure(place, restartServer) {
  const queue = queueAt(place, { onWarning() {} });
  const { store } = queue;
  store.transaction(() => Array.from({ length: JOBS / 2 }, (_, n) => queue.add(n)));
  const compactor = startProcess(compactForEver, place, COMPACTION_PAUSE_MS);
  const random = seeded(SEED);
  const workers = [];
  let [kills, isServerAway] = [0, false];
  async function keepRunning(number) {
    for (;;) {
      const worker = (workers[number] = startProcess(work, place, JOBS, number));
      const ending = await worker.exit;
      if (ending === 0) return;
      if (ending === 'SIGKILL') kills++;
      // An open does not wait for a server.
      else
        assert.match(
          worker.stderr,
          restartServer ? /UNREACHABLE[^]*openStore|openStore[^]*UNREACHABLE/ : /^$./,
        );
      await until(() => !isServerAway);
    }
  }
  const team = Promise.all(Array.from({ length: WORKERS }, (_, number) => keepRunning(number)));
  for (let round = 1; round <= KILLS; round++) {
    const goal = (0.8 * JOBS * round) / KILLS;
    await Promise.race([
      team,
      store.waitFor(() => queue.counts().done >= goal, { timeout: 120_000 }),
    ]);
    void workers[random(WORKERS)].kill();
    if (!restartServer || round !== KILLS >> 1) continue;
    isServerAway = true;
    await restartServer();
    isServerAway = false;
  }
  await team;
  assert.equal(await compactor.kill(), 'SIGKILL', compactor.stderr);
  queue.close();

  const after = queueAt(place, { readOnly: true });
  assert.deepEqual(after.counts(), only({ done: JOBS }));
  const results = Int32Array.from(after.store.list('results')).sort();
  assert.deepEqual(
    results,
    Int32Array.from({ length: JOBS }, (_, n) => n),
  );
  assert.equal(after.store.dict('totals').get('sum'), (JOBS * (JOBS - 1)) / 2);
  assert.ok(kills >= KILLS / 2, `${kills} kills`);
  assert.ok(compactor.said.filter((line) => line === 'compacted').length >= 3);
  after.close();
}

test('in a directory, each of 20,000 jobs is recorded exactly once', () =>
  endure({ path: newPath() }));

needs(test, 'postgres')('in PostgreSQL, each of 20,000 jobs is recorded exactly once', async () => {
  const server = await startServer();
  await endure(placeOn(server, { timeout: 60_000 }), () => server.stop().then(server.start));
  await server.stop();
});

test.run();
