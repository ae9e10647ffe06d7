// The work queue, compared with plainjob (on local disk) and with graphile-worker (on PostgreSQL).
import assert from 'node:assert/strict';
import { once } from 'node:events';
import { join } from 'node:path';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import { postgres } from '../dist/storage/postgres/index.js';
import { openQueue } from '../dist/queue/index.js';
import { withDelay } from './delay.js';
import { withServer } from './postgres.js';
import { millisecondsOf, seeded, start } from './tools.js';

const EMPTY_JOBS = 40_000;
const ROUND_TRIP_MS = 10;
const JOB_MS = 20;
const WARM_UP_MS = 1500;
const MEASURED_MS = 4000;
const SILENT = { error() {}, warn() {}, info() {}, debug() {} };

/** Both survive a killed process and sync later: plainjob sets SQLite's `synchronous` to `NORMAL`. */
const LOCAL = {
  perdure(path) {
    const queue = openQueue(path, { durability: 'relaxed' });
    return {
      add: (data) => queue.add(data),
      drain: () => queue.work(() => {}, { until: 'empty' }),
      done: () => queue.counts().done,
      close: () => queue.close(),
    };
  },
  async plainjob(path) {
    const { default: Database } = await import('better-sqlite3');
    const { better, defineQueue, defineWorker, JobStatus } = await import('plainjob');
    const connection = better(new Database(join(path, 'db')));
    const queue = defineQueue({ connection, logger: SILENT });
    connection.pragma('busy_timeout = 60000');
    return {
      add: (data) => queue.add('job', data),
      // plainjob's worker lets the event loop turn only when it finds no job. So once a timer fires,
      // the queue is empty.
      async drain() {
        const worker = defineWorker('job', () => {}, { queue, logger: SILENT });
        await Promise.all([worker.start(), sleep(0).then(worker.stop)]);
      },
      done: () => queue.countJobs({ status: JobStatus.Done }),
      close: () => queue.close(),
    };
  },
};

/** Runs a function of this module in `size` processes, and waits until each reports that it is ready. */
async function startTeam(size, ...call) {
  const team = Array.from({ length: size }, () => start('queue.js', ...call));
  for (const child of team) await child.next();
  const ask = (message) => Promise.all(team.map((child) => (child.send(message), child.next())));
  return { ask, exit: () => Promise.all(team.map((child) => child.exit)) };
}

/** Each process adds its share of the jobs one by one, and then works until none is left. */
export async function emptyJobs(variant, path) {
  const [name, size] = variant.split(' ');
  (await LOCAL[name](path)).close();
  const team = await startTeam(Number(size), 'addAndDrain', name, path);
  const coldMs = await millisecondsOf(() => team.ask(EMPTY_JOBS / size));
  const ms = await millisecondsOf(() => team.ask(EMPTY_JOBS / size));
  await team.exit();
  const queue = await LOCAL[name](path);
  assert.equal(queue.done(), 2 * EMPTY_JOBS);
  queue.close();
  return { perSecond: (1000 * EMPTY_JOBS) / ms, coldMs };
}

/** One of the processes of `emptyJobs`. In its first round, its code is cold. */
export async function addAndDrain(name, path) {
  const queue = await LOCAL[name](path);
  for (let round = 0; round < 2; round++) {
    process.send('ready');
    const [count] = await once(process, 'message');
    for (let n = 0; n < count; n++) queue.add({ n });
    await queue.drain();
  }
  queue.close();
  return 'done';
}

/**
 * Measures jobs that each add the next job and call `counts()`, in a queue that holds many other jobs.
 * `variant` is the state of those jobs (`waiting` or `delayed`), a space, and their number.
 */
export async function longQueue(variant, path) {
  const [state, size] = variant.split(' ');
  const queue = openQueue(path, { durability: 'relaxed' });
  const [random, hour] = [seeded(), 3_600_000];
  for (let n = 0; n < size;) {
    const end = Math.min(n + 10_000, size);
    const add = () => queue.add({ n }, { delay: state === 'delayed' ? hour + n : 0 });
    queue.store.transaction(() => {
      for (; n < end; n++) add();
    });
  }
  if (state === 'delayed') queue.add({ n: 0 });
  async function run(count) {
    const stop = new AbortController();
    const handler = (job) => {
      job.onDone(() => queue.add(job.data));
      if (queue.counts().active === 1 && --count === 0) stop.abort();
    };
    await queue.work(handler, { signal: stop.signal });
  }
  function addDelayed(count) {
    for (let n = 0; n < count; n++) queue.remove(queue.add({ n }, { delay: hour + random(size) }));
  }
  const speedOf = async (work) => {
    await work(EMPTY_JOBS / 4);
    return (1000 * EMPTY_JOBS) / (await millisecondsOf(() => work(EMPTY_JOBS)));
  };
  const speeds = { perSecond: await speedOf(run), delaysPerSecond: await speedOf(addDelayed) };
  queue.close();
  return speeds;
}

/**
 * The jobs only sleep. Neither library stores a result, which would cost graphile-worker another round
 * trip.
 */
const DISTANT = {
  perdure: {
    fill(url, count) {
      const queue = openQueue(postgres(url));
      queue.store.transaction(() => {
        for (let n = 0; n < count; n++) queue.add({ n });
      });
      queue.close();
    },
    start(url, handler, options) {
      const queue = openQueue(postgres(url));
      const stop = new AbortController();
      const working = queue.work(handler, { ...options, signal: stop.signal });
      return () => (stop.abort(), working.then(() => queue.close()));
    },
  },
  graphile: {
    async fill(connectionString, count) {
      const { Logger, makeWorkerUtils } = await import('graphile-worker');
      const tools = await makeWorkerUtils({ connectionString, logger: new Logger(() => () => {}) });
      await tools.migrate();
      const job = (_, n) => ({ identifier: 'job', payload: { n } });
      await tools.addJobs(Array.from({ length: count }, job));
      await tools.release();
    },
    async start(connectionString, job, { concurrency }) {
      const { Logger, run } = await import('graphile-worker');
      const logger = new Logger(() => () => {});
      const options = { connectionString, concurrency, maxPoolSize: concurrency + 2, logger };
      const runner = await run({ ...options, taskList: { job } });
      return () => runner.stop();
    },
  },
};

/** A variant is a name, `PROCESSESxCONCURRENCY`, and perhaps `off` for no prefetch. */
export function distantServer(variant) {
  const [name, shape, isOff] = variant.split(' ');
  const [size, concurrency] = shape.split('x').map(Number);
  return withServer(async (server) => {
    await server.sql('ALTER SYSTEM SET max_connections = 200');
    await server.stop('fast').then(server.start);
    // Enough jobs to last the whole run, even if the workers never had to wait for the server.
    const most = (size * concurrency * (WARM_UP_MS + MEASURED_MS + 1000)) / JOB_MS;
    await DISTANT[name].fill(server.url, most);
    return withDelay(server, ROUND_TRIP_MS, async (url) => {
      const options = { concurrency, ...(isOff && { prefetch: false }) };
      const team = await startTeam(size, 'distantWorker', name, url, options);
      const results = await team.ask('go');
      await team.exit();
      return {
        perSecond: results.reduce((sum, { done }) => sum + done, 0) / (MEASURED_MS / 1000),
        longestBlockMs: Math.max(...results.map(({ longestBlockMs }) => longestBlockMs)),
      };
    });
  });
}

/** One of the processes of `distantServer`. */
export async function distantWorker(name, url, options) {
  let done = 0;
  await import(name === 'graphile' ? 'graphile-worker' : 'pg');
  process.send('ready');
  await once(process, 'message');
  const stop = await DISTANT[name].start(url, () => sleep(JOB_MS).then(() => done++), options);
  await sleep(WARM_UP_MS);
  const delays = monitorEventLoopDelay({ resolution: 1 });
  delays.enable();
  done = 0;
  await sleep(MEASURED_MS);
  const result = { done, longestBlockMs: delays.max / 1e6 };
  await stop();
  return result;
}
