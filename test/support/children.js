import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { Worker } from 'node:worker_threads';

// A job is a function that runs in another process or thread. It is sent as source text, so it cannot
// use outer variables. Its first argument has perdure's exports and the tools of `job.js`, and the
// test's own arguments follow, copied as JSON.

const JOB = join(import.meta.dirname, 'job.js');
const running = new Set();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

/** The exit status of a process that sends itself SIGKILL. Windows has no signals, and gives the code 1. */
export const KILLED_ITSELF = process.platform === 'win32' ? 1 : 'SIGKILL';

/**
 * The test's side of a job. `said` has the values that the job passed to `say`, and `next()` awaits
 * the next.
 */
class Remote {
  said = [];
  #wake = () => {};
  #read = 0;
  #hasEnded = false;

  hear(value) {
    this.said.push(value);
    this.#wake();
  }

  ended() {
    this.#hasEnded = true;
    this.#wake();
  }

  async next() {
    while (this.#read === this.said.length) {
      assert.ok(!this.#hasEnded, `the job ended in silence: ${this.stderr}`);
      await new Promise((resolve) => (this.#wake = resolve));
    }
    return this.said[this.#read++];
  }
}

export const startProcess = (job, ...args) => startProcessWith([], job, ...args);

/** Like `startProcess`, with flags for Node. */
export function startProcessWith(flags, job, ...args) {
  const remote = new Remote();
  const child = spawn(process.execPath, [...flags, JOB, String(job), JSON.stringify(args)]);
  running.add(child);
  remote.stderr = '';
  child.stderr.on('data', (text) => (remote.stderr += text));
  createInterface(child.stdout).on('line', (line) => remote.hear(JSON.parse(line)));
  const exit = once(child, 'close').then(([code, signal]) => {
    running.delete(child);
    remote.ended();
    return code ?? signal;
  });
  return Object.assign(remote, {
    pid: child.pid,
    exit,
    signal: (name) => child.kill(name),
    kill: () => (child.kill('SIGKILL'), exit),
    /** Ends the job's `pause()`. */
    resume: () => child.stdin.write('.'),
    async finish() {
      assert.equal(await exit, 0, remote.stderr);
      return remote.said;
    },
  });
}

/** Runs a job in a process that must exit with 0, and returns the values that it passed to `say`. */
export const runProcess = (job, ...args) => startProcess(job, ...args).finish();

export function startThread(job, ...args) {
  const remote = new Remote();
  const worker = new Worker(JOB, { argv: [String(job), JSON.stringify(args)] });
  worker.on('message', (value) => remote.hear(value));
  const exit = once(worker, 'exit').finally(() => remote.ended());
  return Object.assign(remote, {
    kill: () => worker.terminate(),
    finish: () => exit.then(() => remote.said),
  });
}
