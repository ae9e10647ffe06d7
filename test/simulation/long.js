// The long crash run: `npm run test:crash -- [--states N] [--from SEED] [--seed SEED]`.
// It strikes every call of every seed with every fault, on all cores, until enough states are checked.
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { newTotals, simulate } from './campaign.js';

if (isMainThread) {
  const text = { type: 'string' };
  const { values } = parseArgs({ options: { states: text, from: text, seed: text } });
  const wanted = Number(values.states ?? 1_000_000);
  const lastSeed = Number(values.seed ?? Infinity);
  let nextSeed = Number(values.seed ?? values.from ?? 0);
  const totals = newTotals();
  const start = performance.now();

  const work = (resolve, reject) => {
    const worker = new Worker(import.meta.filename, {
      resourceLimits: { maxYoungGenerationSizeMb: 96 },
      workerData: 'seed' in values,
    })
      .on('error', reject)
      .on('exit', resolve);
    const goOn = () =>
      totals.states < wanted && nextSeed <= lastSeed
        ? worker.postMessage(nextSeed++)
        : worker.terminate();
    worker.on('message', ({ faults, ...counts }) => {
      for (const name in counts) totals[name] += counts[name];
      for (const kind in faults) totals.faults[kind] += faults[kind];
      console.error(`${totals.seeds} seeds, ${totals.states} crash states`);
      goOn();
    });
    goOn();
  };
  await Promise.all(Array.from({ length: availableParallelism() }, () => new Promise(work)));
  const seconds = Math.round((performance.now() - start) / 1000);
  console.log({ ...totals, seconds });
  console.log('No confirmed commit was lost, no transaction was partial, and every store opened.');
} else {
  // Stack traces of expected errors take a tenth of the time, so only the replay of one seed has them.
  if (!workerData) Error.stackTraceLimit = 0;
  parentPort.on('message', async (seed) => parentPort.postMessage(await simulate(seed)));
}
