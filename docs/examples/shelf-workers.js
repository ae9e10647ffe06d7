// Three workers fill a shelf with datasets while they are being killed.
//   node docs/examples/shelf-workers.js ./samples
// Then run shelf-report.js on the same folder.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { openShelf } from 'perdure/shelf';

const SITES = ['north', 'south', 'west'];
const BATCHES = 8;
const PASSES = 3;

const [path = './samples', site] = process.argv.slice(2);
const shelf = openShelf(path, {
  levels: [
    { name: 'site', values: SITES },
    { name: 'batch', prefix: 'batch-' },
  ],
  attributes: {
    rows: { type: 'number', required: true },
    pass: { type: 'number', required: true },
    mean: { type: 'number' },
  },
});

/** Each pass replaces a batch's data with more rows. The metadata tells a restarted worker where to resume. */
function work() {
  let saves = 0;
  for (let batch = 0; batch < BATCHES; batch++) {
    const entry = shelf.entry(site, `batch-${batch}`);
    for (let pass = (entry.meta.pass ?? 0) + 1; pass <= PASSES; pass++) {
      const rows = Array.from({ length: 10 * pass }, (_, step) => ({ step, value: batch + step }));
      entry.put('results.csv', rows, { meta: { rows: rows.length, pass } });
      process.send('saved');
      if (++saves === 2) process.channel.ref(); // Wait to be killed, even if the work ends first.
    }
  }
}

/** Starts a site's worker again and again, and kills each soon after its second save. */
async function supervise(site) {
  for (let kills = 0; ; kills++) {
    const worker = fork(import.meta.filename, [path, site]);
    let saves = 0;
    worker.on('message', async () => {
      if (++saves !== 2) return;
      await sleep(Math.random() * 10);
      worker.kill('SIGKILL');
    });
    const [code, signal] = await once(worker, 'exit');
    if (code === 0) return kills;
    if (signal !== 'SIGKILL') throw new Error(`The worker for ${site} has failed.`);
  }
}

if (site) work();
else {
  const kills = (await Promise.all(SITES.map(supervise))).reduce((a, b) => a + b);
  console.log(
    `${shelf.find({ pass: PASSES }).length} datasets are complete, after ${kills} kills.`,
  );
}
