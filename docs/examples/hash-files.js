// Hashes every file below a folder, in four worker processes that share a queue.
// Interrupt it at any moment: the next start resumes.
//
//   node docs/examples/hash-files.js [folder] [postgres://URL]
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { openQueue } from 'perdure/queue';
import { check, keepKilling } from './hash-files/kill-and-check.js';
import { filesIn, folder, where } from './hash-files/places.js';

// Killing a worker uses up one attempt of its job, and this program kills many workers.
const queue = openQueue(where, { attempts: 20 });
const results = queue.store.list('results'); // a list, so that a file recorded twice would show

if (process.send) await work();
else await queue.store.withLock('parent', lead); // A second parent waits for the first.

async function work() {
  process.on('disconnect', () => process.exit()).channel?.unref(); // Ends with its parent.
  const handler = async (job) => {
    const result = await hash(job.data);
    job.onDone(() => results.push(result)); // Commits with the job, so exactly once.
  };
  await queue.work(handler, { until: 'empty' });
}

async function lead() {
  const { waiting, delayed, active } = queue.counts();
  const isNew = waiting + delayed + active === 0;
  const files = isNew ? [...filesIn(folder)] : [];
  const total = isNew ? files.length : results.length + waiting + delayed + active;
  queue.store.transaction(() => {
    if (isNew) results.length = 0;
    for (const file of files) queue.add(file);
  });
  if (isNew) console.log(`Hashing ${total} files in ${JSON.stringify(folder)}.`);
  else console.log(`Resuming: ${results.length} of ${total} files are already recorded.`);

  const stopDrawing = queue.store.subscribe(() => drawBar(results.length, total));
  const kills = await keepKilling(4, () => fork(import.meta.filename, [folder]), results, total);
  stopDrawing();
  await check(results, hash, kills);
}

function drawBar(done, total) {
  if (!process.stdout.isTTY) return;
  const bar = '#'.repeat((30 * done) / total).padEnd(30, '-');
  process.stdout.write(`\r[${bar}] ${done} of ${total}`);
}

async function hash(file) {
  try {
    const sha256 = createHash('sha256');
    for await (const chunk of fs.createReadStream(file)) sha256.update(chunk);
    return { file, sha256: sha256.digest('hex') };
  } catch (error) {
    return { file, error: error.code };
  }
}
