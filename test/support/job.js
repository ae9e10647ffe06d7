// Runs one job for `children.js`, in a process or a thread.
import fs from 'node:fs';
import { createRequire } from 'node:module';
import { setTimeout as sleep } from 'node:timers/promises';
import { parentPort } from 'node:worker_threads';
import * as perdure from 'perdure';
import { openQueue } from 'perdure/queue';
import { open, where } from './places.js';

const block = (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);

function patiently(step) {
  for (;;) {
    try {
      return step();
    } catch (error) {
      if (error.code !== 'EAGAIN') throw error;
      block(1);
    }
  }
}

const tools = {
  /** Sends a value to the test. It is synchronous, so that a kill cannot lose the value. */
  say(value) {
    if (parentPort) parentPort.postMessage(value);
    else patiently(() => fs.writeSync(1, `${JSON.stringify(value ?? null)}\n`));
  },
  /** Blocks until the test calls `resume()`. */
  pause: () => patiently(() => fs.readSync(0, Buffer.alloc(1))),
  block,
  open,
  openQueue,
  where,
  sleep,
  require: createRequire(import.meta.url),
};

const [text, args] = process.argv.slice(2);
await (0, eval)(`(${text})`)({ ...perdure, ...tools }, ...JSON.parse(args));
