// Puts hash-files.js to the test. A program of your own needs none of this.
import { once } from 'node:events';
import { filesIn, folder } from './places.js';

const STEPS = 10;

/** Prints a line in the place of the progress bar. */
const say = (line) => console.log(process.stdout.isTTY ? `\r\x1b[K${line}` : line);

/** Runs workers until they end, and kills one after each tenth of the results. Gives the number of kills. */
export async function keepKilling(count, startWorker, results, total) {
  const workers = [];
  let kills = 0;
  async function keepRunning(number) {
    for (; ; kills++) {
      const [code, signal] = await once((workers[number] = startWorker()), 'exit');
      if (code === 0) return;
      if (signal !== 'SIGKILL') throw new Error(`Worker ${number} ended with ${signal ?? code}.`);
    }
  }
  let goal = results.length + total / STEPS;
  const unsubscribe = results.store.subscribe(() => {
    if (results.length < goal || results.length === total) return;
    goal = results.length + total / STEPS;
    const victim = workers[Math.floor(Math.random() * count)];
    const note = victim.kill('SIGKILL') ? `, SIGKILL to process ${victim.pid}` : '';
    say(`  ${results.length} of ${total} recorded${note}`);
  });
  await Promise.all(Array.from({ length: count }, (_, number) => keepRunning(number)));
  unsubscribe();
  results.store.refresh();
  return kills;
}

/** Compares the results with a plain pass over the folder. */
export async function check(results, hash, kills) {
  const expected = new Map();
  for (const file of filesIn(folder)) expected.set(file, JSON.stringify(await hash(file)));
  // A result removes its file from `expected`, so a second result for the same file counts as wrong.
  const wrong = results.filter(
    (result) =>
      expected.get(result.file) !== JSON.stringify(result) || !expected.delete(result.file),
  );
  const bad = new Set([...wrong.map(({ file }) => file), ...expected.keys()]);
  const unreadable = results.filter(({ error }) => error).length;
  say(`${results.length} results (${unreadable} unreadable), ${kills} workers killed.`);
  if (bad.size === 0) return say('A plain pass agrees: every file was recorded exactly once.');
  console.error(
    `A plain pass disagrees on ${bad.size} files, such as ${JSON.stringify([...bad][0])}.`,
  );
  console.error('If the folder changed during the run, start again.');
  process.exitCode = 1;
}
