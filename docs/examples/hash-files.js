// Workers take files from a shared queue and hash them, while their parent kills them.
// Interrupt it at any moment: the next start resumes.
//
//   node docs/examples/hash-files.js [folder] [postgres://URL]
import { fork } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import fs from 'node:fs';
import { join, resolve } from 'node:path';
import { openStore } from 'perdure';
import { postgres } from 'perdure/postgres';

const WORKERS = 4;
const STEPS = 10;
const STATE = resolve('.state');

// The workers get the URL in their environment, where other users cannot see its password.
const args = process.argv.slice(2);
const isUrl = (text) => /^postgres(ql)?:\/\//i.test(text);
const url = process.env.HASH_WORKER ? process.env.HASH_URL : args.find(isUrl);
const path = args.find((text) => !isUrl(text)) ?? resolve('node_modules');

// npm runs scripts in the package's root, and says in INIT_CWD where the command was typed.
const given = resolve(process.env.INIT_CWD ?? '', path);
if (!fs.existsSync(given) || !fs.statSync(given).isDirectory()) {
  console.error(`There is no folder at ${JSON.stringify(given)}. Give one: npm start -- FOLDER`);
  process.exit(1);
}
const folder = fs.realpathSync(given);

// Each folder has a store of its own. A file is in exactly one of these three collections.
const key = createHash('sha256').update(folder).digest('hex').slice(0, 16);
const store = openStore(
  url ? postgres(url, { name: `hash-files ${key}` }) : join(STATE, 'hash-files', key),
);
const queue = store.list('queue');
const claims = store.dict('claims'); // by the worker's number
const results = store.list('results'); // a list, so that a file recorded twice would show
const run = store.object('run', { total: 0, isFinished: true });

if (process.env.HASH_WORKER) await work(Number(process.env.HASH_WORKER));
else await store.withLock('parent', lead); // A second parent waits for the first.

async function work(number) {
  // The channel to the parent closes however the parent ends.
  process.on('disconnect', () => process.exit()).channel?.unref();
  while (process.connected) {
    const file = store.transaction(() => {
      // A claim that is already there was left by the worker that this one replaces.
      if (!claims.has(number) && queue.length > 0) claims.set(number, queue.shift());
      return claims.get(number);
    });
    if (file === undefined) return;
    const result = await hash(file);
    store.transaction(() => {
      if (claims.get(number) !== file) return;
      claims.delete(number);
      results.push(result);
    });
  }
}

async function lead() {
  if (run.isFinished) {
    const files = [...walk(folder)];
    store.transaction(() => {
      results.length = 0;
      for (const file of files) queue.push(file);
      Object.assign(run, { total: files.length, isFinished: false });
    });
    console.log(`Hashing ${run.total} files in ${JSON.stringify(folder)} with ${WORKERS} workers.`);
  } else console.log(`Resuming: ${results.length} of ${run.total} files are already recorded.`);

  const workers = [];
  let kills = 0;
  async function keepRunning(number) {
    const env = { ...process.env, HASH_WORKER: String(number), HASH_URL: url ?? '' };
    for (; ; kills++) {
      workers[number] = fork(import.meta.filename, [folder], { env });
      const [code, signal] = await once(workers[number], 'exit');
      if (code === 0) return;
      if (signal !== 'SIGKILL') throw new Error(`Worker ${number} ended with ${signal ?? code}.`);
    }
  }
  const team = Array.from({ length: WORKERS }, (_, number) => keepRunning(number));

  while (results.length < run.total) {
    const goal = Math.min(results.length + run.total / STEPS, run.total);
    await store.waitFor(() => results.length >= goal);
    const busy = [...claims.keys()];
    const victim = workers[busy[Math.floor(Math.random() * busy.length)]];
    const note = victim?.kill('SIGKILL') ? `, SIGKILL to process ${victim.pid}` : '';
    console.log(`  ${results.length} of ${run.total} recorded${note}`);
  }
  await Promise.all(team);
  await check(kills);
  run.isFinished = true;
}

/** Compares the store with a plain pass over the folder. */
async function check(kills) {
  const expected = new Map();
  for (const file of walk(folder)) expected.set(file, JSON.stringify(await hash(file)));
  // Each result uses up its file, so a second result for the same file finds nothing.
  const wrong = results.filter(
    (result) =>
      expected.get(result.file) !== JSON.stringify(result) || !expected.delete(result.file),
  );
  const bad = new Set([...wrong.map(({ file }) => file), ...expected.keys()]);
  const unreadable = results.filter(({ error }) => error).length;
  console.log(`${results.length} results (${unreadable} unreadable), ${kills} workers killed.`);
  if (bad.size === 0)
    return console.log('A plain pass agrees: every file was recorded exactly once.');
  console.error(
    `A plain pass disagrees on ${bad.size} files, such as ${JSON.stringify([...bad][0])}.`,
  );
  console.error('If the folder changed during the run, start again.');
  process.exitCode = 1;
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

/** The regular files below a folder. Links are not followed. */
function* walk(path) {
  try {
    for (const entry of fs.readdirSync(path, { withFileTypes: true })) {
      const child = join(path, entry.name);
      if (entry.isFile()) yield child;
      else if (entry.isDirectory() && child !== STATE) yield* walk(child);
    }
  } catch {
    yield path; // A folder that cannot be listed is recorded as unreadable.
  }
}
