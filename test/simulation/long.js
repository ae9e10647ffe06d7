// The long crash run: `npm run test:crash -- [--states N] [--from SEED] [--model-seeds N]`, on all
// cores. First it runs the model tests of test/core/features/ for many seeds. Then it runs the crash
// simulation seed by seed, with every fault at every disk call, until it has checked `--states` states
// of the disk. `--seed` or `--model-seed` replays just one seed.
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads';
import { runLinkedSeed } from '../core/features/linked.js';
import { newCounts, runSeed } from '../core/features/world.js';
import { newTotals, simulate } from './campaign.js';
import { PLATFORMS } from './platforms.js';

const model = async (seed) => ({ ...(await runSeed(seed)), lateEdits: await runLinkedSeed(seed) });
/** Every third seed runs under the rules of another platform. */
const OTHERS = Object.values(PLATFORMS);
const platformOf = (seed) =>
  seed % 3 === 2 ? OTHERS[((seed - 2) / 3) % OTHERS.length] : undefined;
const JOBS = { model, crashes: (seed) => simulate(seed, { platform: platformOf(seed) }) };

function addTo(totals, counts) {
  for (const [name, count] of Object.entries(counts)) {
    if (typeof count === 'object') addTo(totals[name], count);
    else totals[name] += count;
  }
}

/** Runs a job for one seed after another, for as long as `isWanted` says, and prints its totals. */
async function runSeeds(job, totals, firstSeed, isWanted, isReplay) {
  const start = performance.now();
  let nextSeed = firstSeed;
  const work = (resolve, reject) => {
    const worker = new Worker(import.meta.filename, {
      resourceLimits: { maxYoungGenerationSizeMb: 96 },
      workerData: { job, isReplay },
    })
      .on('error', reject)
      .on('exit', resolve);
    const goOn = () => worker.postMessage(isWanted(nextSeed) ? nextSeed++ : null);
    worker.on('message', (counts) => {
      addTo(totals, counts);
      if (totals.states) console.error(`${totals.seeds} seeds, ${totals.states} crash states`);
      else if (totals.seeds % 500 === 0) console.error(`${totals.seeds} seeds of the model test`);
      goOn();
    });
    goOn();
  };
  await Promise.all(Array.from({ length: availableParallelism() }, () => new Promise(work)));
  console.log({ ...totals, seconds: Math.round((performance.now() - start) / 1000) });
}

if (isMainThread) {
  const names = ['states', 'from', 'seed', 'model-seeds', 'model-seed'];
  const options = Object.fromEntries(names.map((name) => [name, { type: 'string' }]));
  const { values } = parseArgs({ options });
  const number = (name, otherwise) => Number(values[name] ?? otherwise);
  const isReplay = 'seed' in values || 'model-seed' in values;
  if (!('seed' in values) && values['model-seeds'] !== '0') {
    const first = number('model-seed', number('from', 0));
    const end = first + (isReplay ? 1 : number('model-seeds', 3000));
    await runSeeds(
      'model',
      { ...newCounts(), lateEdits: 0 },
      first,
      (seed) => seed < end,
      isReplay,
    );
    console.log('Memory, every reopen, every backup and every past generation equalled the model.');
  }
  if (!('model-seed' in values) && values.states !== '0') {
    const totals = newTotals();
    const isWanted = (seed) =>
      totals.states < number('states', 1_000_000) && seed <= number('seed', Infinity);
    await runSeeds('crashes', totals, number('seed', number('from', 0)), isWanted, isReplay);
    console.log(
      'No confirmed commit was lost, no transaction was partial, and every store opened.',
    );
  }
} else {
  // Stack traces of expected errors take a tenth of the time, so only the replay of one seed has them.
  if (!workerData.isReplay) Error.stackTraceLimit = 0;
  parentPort.on('message', async (seed) => {
    if (seed === null) process.exit();
    parentPort.postMessage(await JOBS[workerData.job](seed));
  });
}
