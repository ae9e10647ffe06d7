// A queue whose workers count the lines of files. A worker holds a lock for as long as it has a
// job. The lock dies with it, so another takes the job back at once, with no timer to tune.
//
//   node docs/examples/work-queue.js add FILE...
//   node docs/examples/work-queue.js work          (start as many as you like, and kill any)
import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { resolve } from 'node:path';
import { openStore } from 'perdure';

const store = openStore('.state/work-queue');
const jobs = store.dict('jobs');
const done = store.list('done');
const [command, ...files] = process.argv.slice(2);

if (command === 'add') {
  store.transaction(() => {
    for (const file of files) jobs.set(randomUUID(), { file: resolve(file), tries: 0 });
  });
  console.log(`${jobs.size} jobs are waiting.`);
} else if (command === 'work') {
  while (jobs.size > 0) {
    // First the jobs that nobody has. Then wait for a colleague, who will either finish or die.
    for (const id of jobs.keys()) await take(id, { timeout: 0 }).catch(ignoreBusy);
    const [first] = jobs.keys();
    if (first !== undefined) await take(first);
  }
  console.log(`The queue is empty, and ${done.length} jobs are done.`);
} else {
  console.error('Usage: work-queue.js add FILE... | work-queue.js work');
  process.exitCode = 1;
}

function take(id, options) {
  async function perform() {
    const job = jobs.get(id);
    if (!job) return; // The lock's last holder finished it.
    job.tries++;
    console.log(`Try ${job.tries} of ${JSON.stringify(job.file)}`);
    const outcome = await countLines(job.file).catch((error) => ({ error: error.code }));
    // The work may run twice, but its outcome is recorded once.
    store.transaction(() => {
      done.push({ ...job, ...outcome });
      jobs.delete(id);
    });
  }
  return store.withLock(`job ${id}`, perform, options);
}

function ignoreBusy(error) {
  if (error.code !== 'PERDURE_LOCK_TIMEOUT') throw error;
}

/** Counts line feeds, as `wc -l` does. */
async function countLines(file) {
  let lines = 0;
  for await (const text of createReadStream(file, 'latin1')) lines += text.split('\n').length - 1;
  return { lines };
}
