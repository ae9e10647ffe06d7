// Runs the scenarios of app/scenarios/ on the packed package, for windows.js and exfat.js.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { availableParallelism, tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const ROOT = join(import.meta.dirname, '../..');
const SCENARIO_TIMEOUT_MS = 180_000;
const PROGRAM_TIMEOUT_MS = 600_000;
export const IS_WINDOWS = process.platform === 'win32';

/** The temporary folder of this run. */
export const HOME = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'perdure-platforms-')));
const APP = join(HOME, 'app');
const running = new Set();
const lastSteps = [() => fs.rmSync(HOME, { recursive: true, force: true, maxRetries: 10 })];

/**
 * Registers a synchronous step to run when this process ends. Steps run in reverse order. Returns a
 * function that runs the step at once instead.
 */
export function atExit(step) {
  lastSteps.unshift(step);
  return () => lastSteps.splice(lastSteps.indexOf(step), 1)[0]();
}

process.on('exit', () => {
  running.forEach(killWithChildren);
  for (const step of lastSteps) {
    try {
      step();
    } catch (error) {
      console.log(`Could not clean up: ${error.message}`);
      process.exitCode = 1;
    }
  }
});
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => process.exit(1));

function killWithChildren(child) {
  try {
    // On Windows, Node's children end with it.
    process.kill(IS_WINDOWS ? child.pid : -child.pid, 'SIGKILL');
  } catch (error) {
    if (error.code !== 'ESRCH') throw error;
  }
}

let outputCount = 0;

/** Runs a program to its end, and gives all that it prints. Throws if it fails or takes too long. */
export async function run([program, ...args], options = {}) {
  const { cwd = HOME, env, timeoutMs = PROGRAM_TIMEOUT_MS } = options;
  // Under Wine, Node cannot write to a pipe of the host.
  const file = join(HOME, `output-${outputCount++}`);
  const fd = fs.openSync(file, 'a');
  const child = spawn(program, args, {
    cwd,
    env: { ...process.env, ...env },
    stdio: ['ignore', fd, fd],
    detached: !IS_WINDOWS,
  });
  fs.closeSync(fd);
  await once(child, 'spawn');
  running.add(child);
  let failure;
  const timer = setTimeout(() => {
    failure = `took more than ${timeoutMs / 1000} s`;
    killWithChildren(child);
  }, timeoutMs);
  const [code, signal] = await once(child, 'exit');
  clearTimeout(timer);
  running.delete(child);
  const output = fs.readFileSync(file, 'utf8');
  if (code === 0) return output;
  if (!IS_WINDOWS) killWithChildren(child);
  throw new Error(`${output}${program} ${failure ?? `ended with ${code ?? signal}`}.`);
}

/** The path of the first of these programs that is on the PATH or in one of `folders`. */
export function findProgram(names, folders = []) {
  const all = [...(process.env.PATH ?? '').split(IS_WINDOWS ? ';' : ':'), ...folders];
  const files = names.map((name) => (IS_WINDOWS ? `${name}.exe` : name));
  return files.flatMap((file) => all.map((folder) => join(folder, file))).find(fs.existsSync);
}

/** Packs the checkout, and installs it beside the scenarios. `flags` are for `npm install`. */
export async function install(...flags) {
  // On Windows, `npm` is a batch file, which only a shell can start.
  const script = process.env.npm_execpath;
  if (IS_WINDOWS && !script) throw new Error('Start this with npm run.');
  const npm = script ? [process.execPath, script] : ['npm'];
  const quietly = ['--ignore-scripts', '--no-audit', '--no-fund', '--loglevel=error'];
  fs.cpSync(join(import.meta.dirname, 'app'), APP, { recursive: true });
  fs.writeFileSync(join(APP, 'package.json'), '{ "private": true, "type": "module" }');
  await run([...npm, 'pack', ROOT, ...quietly]);
  const tarball = fs.readdirSync(HOME).find((name) => name.endsWith('.tgz'));
  const args = ['install', ...quietly, '--include=optional', ...flags, join(HOME, tarball)];
  await run([...npm, ...args], { cwd: APP });
}

async function listRuns(targets) {
  const runs = [];
  for (const file of fs.readdirSync(join(APP, 'scenarios')).sort()) {
    const { default: scenarios } = await import(pathToFileURL(join(APP, 'scenarios', file)));
    for (const { title, locks, only } of scenarios) {
      for (const target of targets.filter(({ kind }) => !only || only === kind)) {
        for (const lock of locks) {
          const name = `[${target.name} ${lock}] ${file.replace('.js', '')}: ${title}`;
          runs.push({ name, target, args: [file, title], lock });
        }
      }
    }
  }
  return runs;
}

/**
 * Runs each scenario whose name holds all the words on the command line, and ends the process.
 * `prepare` gives the targets: each has a `name`, a `kind`, the `command` that starts Node, and `env`.
 * With `makeDisk`, each scenario gets a disk of its own in place of a temporary folder.
 */
export async function runScenarios(prepare) {
  const words = process.argv.slice(2);
  let [passed, failed] = [0, 0];

  async function work(runs) {
    for (let next; (next = runs.shift());) {
      const { name, target, args, lock } = next;
      const start = performance.now();
      const disk = target.makeDisk?.();
      const error = await run([...target.command, 'scenario.js', ...args], {
        cwd: APP,
        env: {
          ...target.env,
          TEST_DISK: disk?.path,
          TEST_LOCKS: lock,
          NODE_EXTRA_CA_CERTS: undefined,
        },
        timeoutMs: SCENARIO_TIMEOUT_MS,
      }).then(
        // Node may exit with 0 while a scenario awaits a promise that never settles, so check for `ok` too.
        (output) => (output === 'ok\n' ? undefined : new Error(`${output}It did not end with ok.`)),
        (error) => error,
      );
      disk?.remove();
      const seconds = ((performance.now() - start) / 1000).toFixed(1);
      console.log(`${error ? 'FAIL' : 'ok  '} ${name} (${seconds} s)`);
      if (!error) passed++;
      else (failed++, console.log(error.message.replace(/^(?=.)/gm, '     ')));
    }
  }

  try {
    const all = await listRuns(await prepare());
    const runs = all.filter(({ name }) => words.every((word) => name.includes(word)));
    if (runs.length === 0) throw new Error(`No scenario's name holds: ${words.join(', ')}`);
    await Promise.all(
      Array.from({ length: Math.min(availableParallelism(), 4) }, () => work(runs)),
    );
  } catch (error) {
    console.log(error.message);
    failed++;
  }
  console.log(`${passed} passed, ${failed} failed`);
  process.exit(failed === 0 ? 0 : 1);
}
