// Runs each test file in a process of its own. Arguments select the files whose path holds them.
// uvu exits with 0 after several kinds of failure, so a file passes only if its summary says so.
import { execFile } from 'node:child_process';
import { readdirSync } from 'node:fs';
import { availableParallelism } from 'node:os';
import { join, sep } from 'node:path';
import { stripVTControlCharacters } from 'node:util';
import { has, LEFT_OUT, NEEDS } from './support/needs.js';

const FILE_TIMEOUT_MS = 240_000;
const LINGER_MS = 20_000;
// Measuring coverage doubles a test's time, so only the tests in these folders are measured.
const MEASURED = /^(cli|queue|files|core(?!\/(features|memory))|storage(?!\/postgres))\//;
// These files are not measured either. They are slow, and reach few branches that the others do not.
const UNMEASURED =
  /\/(bank|crashes|damage|endurance|example|generated|index-file|long|model|processes|round-trips)\.test|\/(models\/types|shelf\/sharing|store\/durability|sharing\/(directory|events|wait-for|with-lock))/;
// The slowest start first, so that none of them runs alone at the end.
const SLOWEST =
  /^(simulation\/(crashes|syncs)|core\/(features|collections\/model|memory\/bigger|sharing\/(bank|processes))|queue\/endurance|docs\/(examples|samples))/;
// These files get a bigger young generation (`ROOMY`). They make many short-lived objects, and do not
// depend on when those are freed.
const WASTEFUL =
  /^(simulation|storage\/directory\/damage|core\/(features\/model|collections\/model|codec\/values))/;
const ROOMY = ['--min-semi-space-size=64', '--max-semi-space-size=64'];
// Files that are left out as a whole when a need (see support/needs.js) is missing.
const FILE_NEEDS = [
  [/^storage\/postgres\//, 'postgres'],
  [/^storage\/postgres\/pool/, 'pgbouncer'],
  [/^package\/upgrade/, 'history'],
  [/^(package\/upgrade|docs\/samples)/, 'folderLinks'],
];
const root = process.env.TEST_ROOT ?? import.meta.dirname;
const withSlashes = (path) => path.replaceAll(sep, '/');
const filters = process.argv.slice(2).map(withSlashes);
const chosen = readdirSync(root, { recursive: true })
  .map(withSlashes)
  .filter((name) => name.endsWith('.test.js'))
  .filter((name) => filters.length === 0 || filters.some((filter) => name.includes(filter)))
  .sort()
  .sort((a, b) => SLOWEST.test(b) - SLOWEST.test(a));
/** One for each file, test or check that is left out. */
const leftOut = [];
const files = chosen.filter((name) => {
  const [, need] = FILE_NEEDS.find(([names, need]) => names.test(name) && !has(need)) ?? [];
  if (need) leftOut.push({ unit: 'file', need });
  return !need;
});
let passed = 0;
let failed = chosen.length === 0 ? 1 : 0;

// Node 20 parses every certificate in the NODE_EXTRA_CA_CERTS file at start-up, which more than doubles
// its start-up time. The tests start a thousand processes, and contact no other host.
delete process.env.NODE_EXTRA_CA_CERTS;

// About twenty files start a PostgreSQL server, so a full run calls `initdb` once for all of them. A
// run of selected files may need no server, so there each server runs `initdb` itself.
if (has('postgres') && filters.length === 0 && !process.env.TEST_ROOT) {
  const { makeTemplate } = await import('./support/postgres.js');
  // If it fails here, it fails again in the tests that need it, and the others still run.
  process.env.TEST_POSTGRES_TEMPLATE = await makeTemplate().catch(() => '');
}

function runFile(name) {
  const options = { timeout: FILE_TIMEOUT_MS, killSignal: 'SIGKILL', maxBuffer: 1 << 28 };
  if (!MEASURED.test(name) || UNMEASURED.test(name))
    options.env = { ...process.env, NODE_V8_COVERAGE: '' };
  // A test file finishes too quickly to gain from V8's inlining.
  const args = [
    '--no-turbo-inlining',
    // Parallel garbage collection gains nothing, since the other test files keep the cores busy.
    '--single-threaded-gc',
    ...(WASTEFUL.test(name) ? ROOMY : []),
    join(root, name),
  ];
  return new Promise((resolve) => {
    const child = execFile(process.execPath, args, options, (error, stdout, stderr) => {
      resolve({ error, output: stripVTControlCharacters(stdout + stderr) });
    });
    // A test that fails halfway may leave a pending wait, which keeps its process alive after the summary.
    child.stdout.on('data', (text) => {
      if (/Duration: /.test(text)) setTimeout(() => child.kill('SIGKILL'), LINGER_MS).unref();
    });
  });
}

async function work() {
  for (let name; (name = files.shift());) {
    const start = performance.now();
    const { error, output } = await runFile(name);
    const count = (label) => Number(new RegExp(`^ +${label}: +(\\d+)`, 'm').exec(output)?.[1] ?? 0);
    const missed = count('Total') - count('Passed') + count('Skipped');
    const reports = [...output.matchAll(LEFT_OUT)].map(([, unit, need]) => ({ unit, need }));
    leftOut.push(...reports);
    const isAllLeftOut = reports.length > 0 && /^ +Total: +0/m.test(output);
    const failures = missed || (error || (count('Total') === 0 && !isAllLeftOut) ? 1 : 0);
    passed += count('Passed');
    failed += failures;
    const seconds = ((performance.now() - start) / 1000).toFixed(1);
    const verdict = failures ? 'FAIL' : 'ok  ';
    console.log(`${verdict} ${name} (${count('Passed')} tests, ${seconds} s)`);
    if (failures) console.log(output, error?.killed ? 'The file ran out of time.' : '');
  }
}

// Two more than the cores, since many tests mostly wait for a disk, a timer or a server.
await Promise.all(Array.from({ length: Math.min(availableParallelism() + 2, 4) }, work));
for (const [need, { what, isOptional }] of Object.entries(NEEDS)) {
  const amounts = ['file', 'test', 'check'].flatMap((unit) => {
    const { length } = leftOut.filter((each) => each.need === need && each.unit === unit);
    return length ? `${length} ${unit}${length > 1 ? 's' : ''}` : [];
  });
  if (amounts.length === 0) continue;
  console.log(`Left out (${amounts.join(', ')}), for lack of ${what}`);
  if (process.env.PERDURE_REQUIRE_PROGRAMS && !isOptional) failed++;
}
console.log(`${passed} passed, ${failed} failed`);
process.exitCode = failed === 0 ? 0 : 1;
