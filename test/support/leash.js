// Preloaded into an example program to hold it back, so that it cannot finish before the test
// interrupts it, however the processes are scheduled.
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import fs from 'node:fs';

// After printing a line that matches LEASH, the program blocks for good at its next `console.log`.
const pattern = process.env.LEASH && new RegExp(process.env.LEASH);
const { log } = console;
let hasMatched = false;
console.log = (line) => {
  if (hasMatched) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  hasMatched = pattern && pattern.test(line);
  log(line);
};

// Otherwise, when the pipe is full, output would be buffered in memory and lost in a kill.
process.stdout._handle.setBlocking(true);

// A forked worker asks its parent before it reads each file, so it stops when the parent is blocked.
subscribe('child_process', ({ process: child }) => {
  child.on('message', () => child.send('go', () => {}));
});
if (process.send) {
  const { createReadStream } = fs;
  fs.createReadStream = async function* (...args) {
    const alive = setInterval(() => {}, 1000);
    process.send('ready', () => {});
    await once(process, 'message');
    clearInterval(alive);
    yield* createReadStream(...args);
  };
}
