// Runs each test file in a process of its own. Arguments select the files whose path holds them.
// uvu exits with 0 after several kinds of failure, so a file passes only if its summary says so.
import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, relative } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import {
  FIRST_RELEASE,
  hasFirstRelease,
  missingPrograms,
  PGBOUNCER,
  POSTGRES,
} from './support/programs.js';

const FILE_TIMEOUT_MS = 240_000;
const LINGER_MS = 20_000;
// Measuring coverage doubles a test's time, so only these folders count towards the figure,
const MEASURED =
  /^(cli|codec|collections|disk|documents|formats|journal|live|models|queue|sharing|shelf|state|store|tree)\//;
// and not these files of theirs, which are slow and reach few branches that the others do not.
const UNMEASURED =
  /\/(bank|crashes|damage|endurance|example|generated|index-file|long|model|processes|round-trips)\.test|^(models\/types|shelf\/sharing|store\/durability|sharing\/(directory|events|wait-for|with-lock))/;
// The slowest start first, so that none of them runs alone at the end.
const SLOWEST =
  /^(simulation\/(crashes|syncs)|features|collections\/model|memory\/bigger|queue\/endurance|sharing\/(bank|processes)|docs\/(examples|samples))/;
// These make many short-lived objects, and do not depend on when those are freed.
const WASTEFUL = /^(simulation|journal\/damage|features\/model|collections\/model|codec\/values)/;
const ROOMY = ['--min-semi-space-size=64', '--max-semi-space-size=64'];
const root = process.env.TEST_ROOT ?? import.meta.dirname;
const filters = process.argv.slice(2);
const hasHistory = hasFirstRelease();
const files = readdirSync(root, { recursive: true })
  .filter((name) => name.endsWith('.test.js'))
  .filter((name) => POSTGRES || !name.startsWith('postgres/'))
  .filter((name) => PGBOUNCER || !name.startsWith('postgres/pool'))
  .filter((name) => hasHistory || name !== 'package/upgrade.test.js')
  .map((name) => join(root, name))
  .filter(
    (path) =>
      filters.length === 0 || filters.some((filter) => relative(root, path).includes(filter)),
  )
  .sort()
  .sort((a, b) => SLOWEST.test(relative(root, b)) - SLOWEST.test(relative(root, a)));
let passed = 0;
let failed = files.length === 0 ? 1 : 0;

// Node 20 parses every certificate of this file as it starts, which takes longer than the rest of
// its start. The tests start a thousand processes, and reach no other host.
delete process.env.NODE_EXTRA_CA_CERTS;

// Some twenty files start a server. A few chosen ones may need none, so they run `initdb` themselves.
if (POSTGRES && filters.length === 0 && !process.env.TEST_ROOT) {
  const { makeTemplate } = await import('./support/postgres.js');
  // If it fails here, it fails again in the tests that need it, and the others still run.
  process.env.TEST_POSTGRES_TEMPLATE = await makeTemplate().catch(() => '');
}

function runFile(path) {
  const options = { timeout: FILE_TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: 1 << 28 };
  const name = relative(root, path);
  if (!MEASURED.test(name) || UNMEASURED.test(name))
    options.env = { ...process.env, NODE_V8_COVERAGE: '' };
  // A test ends too soon to earn back the time that V8's optimizer spends on inlining.
  const args = [
    '--no-turbo-inlining',
    // The other files keep the cores busy.
    '--single-threaded-gc',
    ...(WASTEFUL.test(name) ? ROOMY : []),
    path,
  ];
  return new Promise((resolve) => {
    const child = execFile(process.execPath, args, options, (error, stdout, stderr) => {
      resolve({ error, output: stripVTControlCharacters(stdout + stderr) });
    });
    // A test that fails half way may leave a waiter, which keeps its process alive after the summary.
    child.stdout.on('data', (text) => {
      if (/Duration: /.test(text)) setTimeout(() => child.kill('SIGKILL'), LINGER_MS).unref();
    });
  });
}

async function work() {
  for (let path; (path = files.shift());) {
    const start = performance.now();
    const { error, output } = await runFile(path);
    const count = (label) => Number(new RegExp(`^ +${label}: +(\\d+)`, 'm').exec(output)?.[1] ?? 0);
    const missed = count('Total') - count('Passed') + count('Skipped');
    const failures = missed || (error || count('Total') === 0 ? 1 : 0);
    passed += count('Passed');
    failed += failures;
    const seconds = ((performance.now() - start) / 1000).toFixed(1);
    const verdict = failures ? 'FAIL' : 'ok  ';
    console.log(`${verdict} ${relative(root, path)} (${count('Passed')} tests, ${seconds} s)`);
    if (failures) console.log(output, error?.killed ? 'The file ran out of time.' : '');
  }
}

// Two more than the cores, since many tests mostly wait for a disk, a timer or a server.
await Promise.all(Array.from({ length: Math.min(availableParallelism() + 2, 4) }, work));
const history = `the commit ${FIRST_RELEASE}: clone with git, and run git fetch --unshallow.`;
for (const line of [...missingPrograms(), ...(hasHistory ? [] : [history])]) {
  console.log(`Left out, the tests that need ${line}`);
  if (process.env.PERDURE_REQUIRE_PROGRAMS) failed++;
}
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
