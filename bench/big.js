// `node bench/big.js [--write] [GIGABYTES]`: writes, edits, compacts, verifies and exports a store that
// is many times bigger than the heap. Every process has a heap of 200 MiB. The figures are each step's
// time and its peak resident memory.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setImmediate as turn } from 'node:timers/promises';
import { parseArgs } from 'node:util';
import { openStore } from '../dist/index.js';
import { replaceSection, rounded, table } from './report.js';
import { millisecondsOf, seeded, withFolder } from './tools.js';

const RECORD_BYTES = 3000;
const BATCH = 500;
const WORKERS = 4;
const CLI = join(import.meta.dirname, '../dist/cli/main.js');

const bodyOf = (id) => `text of page ${id}. `.repeat(200).slice(0, RECORD_BYTES - 100);
const pageOf = (id) => ({
  id,
  title: `Page ${id}`,
  body: bodyOf(id),
  links: [{ to: id + 1 }, { to: id * 2 }],
  status: { visits: 0, tags: ['new'] },
});
const open = (path) => openStore(path, { durability: 'relaxed' });

/** What the child processes do. */
const ROLES = {
  /** Fills the store in a loop that never yields. After a kill, it resumes where it stopped. */
  job(path, count) {
    const store = open(path);
    const pages = store.dict('pages');
    while (pages.size < count) {
      store.transaction(() => {
        for (let i = 0; i < BATCH; i++) pages.set(`page/${pages.size}`, pageOf(pages.size));
      });
    }
    store.close();
  },

  /** Reads and edits its share of the pages, and follows the others' edits. */
  async worker(path, count, number) {
    const store = open(path);
    const pages = store.dict('pages');
    for (let id = number; id < count; id += WORKERS) {
      const page = pages.get(`page/${id}`);
      assert.equal(page.body, bodyOf(id));
      page.status.visits++;
      if (id % 1000 < WORKERS) await turn();
    }
    store.close();
  },

  async compact(path) {
    const store = open(path);
    await store.compact();
    store.close();
  },
};

/** Runs Node with a small heap. Gives the highest resident memory, as Linux counts it. */
async function run(args, { killAfterMs, onLine } = {}) {
  const child = spawn(process.execPath, ['--max-old-space-size=200', ...args.map(String)], {
    stdio: ['ignore', onLine ? 'pipe' : 'ignore', 'inherit'],
  });
  let peakMiB = 0;
  const measure = () => {
    const status = fs.readFileSync(`/proc/${child.pid}/status`, 'utf8');
    peakMiB = Math.max(peakMiB, Number(/VmHWM:\s*(\d+)/.exec(status)?.[1] ?? 0) / 1024);
  };
  const poll = setInterval(measure, 10);
  const killer = killAfterMs && setTimeout(() => (measure(), child.kill('SIGKILL')), killAfterMs);
  child.on('exit', () => [poll, killer].forEach(clearTimeout));
  if (onLine) createInterface(child.stdout).on('line', onLine);
  const [code, signal] = await once(child, 'close');
  assert.ok(
    code === 0 || (killAfterMs && signal === 'SIGKILL'),
    `${args} ended with ${code ?? signal}`,
  );
  return { peakMiB, isKilled: code !== 0 };
}

const role = (name, ...args) => [import.meta.filename, '--role', name, ...args];

async function measureLife(path, count) {
  const lines = [];
  const step = async (title, work) => {
    let runs;
    const ms = await millisecondsOf(async () => (runs = [await work()].flat()));
    const peakMiB = Math.max(...runs.map((each) => each.peakMiB));
    lines.push([title(runs), `${rounded(ms / 1000, 2)} s`, `${Math.ceil(peakMiB)} MiB`]);
    console.error(lines.at(-1).join(', '));
  };
  const random = seeded();
  await step(
    (runs) => `A job writes them, and is killed ${runs.length - 1} times`,
    async () => {
      const runs = [];
      do runs.push(await run(role('job', path, count), { killAfterMs: 2000 + random(4000) }));
      while (runs.at(-1).isKilled);
      return runs;
    },
  );
  await step(
    () => 'Four workers read and edit every record',
    () =>
      Promise.all(Array.from({ length: WORKERS }, (_, i) => run(role('worker', path, count, i)))),
  );
  await step(
    () => '`compact()`',
    () => run(role('compact', path)),
  );
  await step(
    () => '`perdure verify`',
    () => run([CLI, 'verify', path]),
  );
  let exported = 0;
  const onLine = (line) => {
    const { key, value } = JSON.parse(line);
    if (key === undefined) return;
    const page = pageOf(exported++);
    page.status.visits = 1;
    assert.equal(JSON.stringify(value), JSON.stringify(page));
  };
  await step(
    () => '`perdure export`, to a reader that checks each record',
    () => run([CLI, 'export', path], { onLine }),
  );
  assert.equal(exported, count);
  return lines;
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { write: { type: 'boolean' }, role: { type: 'string' } },
});
if (values.role) await ROLES[values.role](positionals[0], ...positionals.slice(1).map(Number));
else {
  const gigabytes = Number(positionals[0] ?? 3);
  const count = BATCH * Math.ceil((gigabytes * 1e9) / RECORD_BYTES / BATCH);
  const lines = await withFolder((path) => measureLife(path, count));
  const text = table(
    [`${rounded(count, 7)} records, ${gigabytes} GB`, 'Time', 'Highest resident memory'],
    lines,
  );
  console.log(text);
  if (values.write) replaceSection('big', text);
}
