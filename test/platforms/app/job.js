// Runs one job of tools.js in a process or a thread.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import * as perdure from 'perdure';
import * as models from 'perdure/models';
import * as queue from 'perdure/queue';
import * as shelf from 'perdure/shelf';
import * as tree from 'perdure/tree';
import { options, until } from './tools.js';

const path = process.argv[2];
const { text, args } = JSON.parse(fs.readFileSync(path, 'utf8'));
const said = fs.openSync(`${path}.said`, 'a');
const isStopped = () => fs.existsSync(`${path}.stop`);
const tools = {
  /** Sends a value to the scenario. It is synchronous, so that a kill cannot lose the value. */
  say: (value = null) => fs.writeSync(said, `${JSON.stringify(value)}\n`),
  /** `isStopped()` tells whether the scenario has called `stop()`, and `stopped()` waits until it has. */
  isStopped,
  stopped: () => until(isStopped),
  block: (ms) => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms),
  ...{ assert, fs, options, sleep, turn, until },
};
const all = { ...perdure, ...models, ...queue, ...shelf, ...tree, ...tools };
await (0, eval)(`(${text})`)(all, ...args);
