// What the scenarios share. Each scenario starts in an empty working directory on the disk under test.
import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';

/** Only a failing scenario waits this long. */
export const PATIENCE_MS = 90_000;
const PRELOAD = ['--require', join(import.meta.dirname, 'preload.cjs')];
const JOB = join(import.meta.dirname, 'job.js');
export const PACKAGE = join(import.meta.dirname, 'node_modules/perdure');

/**
 * Values for a scenario's `locks`. `EACH_PROVIDER` suits a scenario of one process. `ALL_FLOCKS` adds
 * a run in which processes use different providers, and `ALL_LOCKS` also adds a run with leases.
 */
export const EACH_PROVIDER = ['fs-ext', 'koffi'];
export const ALL_FLOCKS = [...EACH_PROVIDER, 'both'];
export const ALL_LOCKS = [...ALL_FLOCKS, 'leases'];

/** The options that choose this run's kind of lock. */
export const options = { locking: process.env.TEST_LOCKS === 'leases' ? 'lockfile' : 'flock' };

export const range = (length) => Array.from({ length }, (_, i) => i);

/** Calls `look` until its result is truthy, and gives that. */
export async function until(look) {
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(10)) {
    const result = await look();
    if (result) return result;
    assert.ok(performance.now() < deadline, `never came true: ${look}`);
  }
}

let childCount = 0;

/** With the locks `both`, the scenario uses fs-ext, and its children alternate between koffi and fs-ext. */
function nextEnvironment() {
  const isKoffi = childCount++ % 2 === 0 && process.env.TEST_LOCKS === 'both';
  return isKoffi ? { ...process.env, TEST_PROVIDER: 'koffi' } : { ...process.env };
}

/**
 * A function that runs in another process or thread. It is sent as source text, so it cannot use outer
 * variables. It is called with the tools of job.js, followed by its arguments.
 */
class Job {
  path = join(process.env.TEST_NOTES, `job-${childCount}`);
  errors = '';
  /** The exit code or signal, once it has ended. */
  status;

  constructor(job, args) {
    fs.writeFileSync(this.path, JSON.stringify({ text: String(job), args }));
    fs.writeFileSync(`${this.path}.said`, '');
  }

  get said() {
    const lines = fs.readFileSync(`${this.path}.said`, 'utf8').split('\n');
    return lines.slice(0, -1).map((line) => JSON.parse(line));
  }

  /** Waits until the job has called `say` at least `count` times in all, and returns the values. */
  hear(count = 1) {
    return until(() => {
      const { status, said } = this;
      if (said.length >= count) return said;
      assert.equal(status, undefined, `The job ended early: ${this.errors}`);
    });
  }

  /** Waits for `count` more calls of `say`. */
  hearMore(count = 1) {
    return this.hear(this.said.length + count);
  }

  async finish() {
    await until(() => this.status !== undefined);
    assert.ok(
      this.status === 0 && !this.errors,
      `The job ended with ${this.status}: ${this.errors}`,
    );
    return this.said;
  }

  stop() {
    fs.writeFileSync(`${this.path}.stop`, '');
    return this.finish();
  }

  async kill() {
    assert.equal(this.status, undefined, `The job ended before its kill: ${this.errors}`);
    this.terminate();
    await until(() => this.status !== undefined);
    assert.equal(this.errors, '');
    return this.said;
  }
}

/** Now and then Wine fails to create a process. Nothing of that process has run, so it is tried again. */
function created(start) {
  for (let tries = 1; ; tries++) {
    try {
      return start();
    } catch (error) {
      if (error.code !== 'UNKNOWN' || tries === 3) throw error;
    }
  }
}

export function startProcess(job, ...args) {
  const started = new Job(job, args);
  const settings = { env: nextEnvironment(), stdio: ['ignore', 'ignore', 'pipe'] };
  const child = created(() => spawn(process.execPath, [...PRELOAD, JOB, started.path], settings));
  child.stderr.on('data', (text) => (started.errors += text));
  child.on('close', (code, signal) => (started.status = code ?? signal));
  return Object.assign(started, { terminate: () => child.kill('SIGKILL') });
}

export function startThread(job, ...args) {
  const started = new Job(job, args);
  const worker = new Worker(JOB, {
    argv: [started.path],
    execArgv: PRELOAD,
    env: nextEnvironment(),
  });
  worker.on('error', (error) => (started.errors += error.stack));
  worker.on('exit', (code) => (started.status = code));
  return Object.assign(started, { terminate: () => worker.terminate() });
}

export const finishAll = (jobs) => Promise.all(jobs.map((job) => job.finish()));
export const stopAll = (jobs) => Promise.all(jobs.map((job) => job.stop()));
export const hearAll = (jobs) => Promise.all(jobs.map((job) => job.hearMore()));

/** Runs Node with these arguments, and gives its `status`, `stdout` and `stderr`. */
export function node(args, input) {
  const settings = { env: nextEnvironment(), input, encoding: 'utf8', timeout: PATIENCE_MS };
  return created(() => {
    const result = spawnSync(process.execPath, [...PRELOAD, ...args], settings);
    if (result.error) throw result.error;
    return result;
  });
}

/** Runs the command `perdure`, which must end with `status`, and gives its standard output. */
export function perdure(args, { status = 0, input } = {}) {
  const result = node([join(PACKAGE, 'dist/cli/main.js'), ...args], input);
  const report = `perdure ${args.join(' ')}: ${result.status}\n${result.stdout}${result.stderr}`;
  assert.equal(result.status, status, report);
  return result.stdout;
}

export const verify = (path) => perdure(['verify', path]);

export const filesOf = (path, ending) =>
  fs
    .readdirSync(path)
    .filter((name) => name.endsWith(ending))
    .sort();
