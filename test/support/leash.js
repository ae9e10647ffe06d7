// Preloaded into an example, so that it cannot run away from a test that means to interrupt it,
// however the machine shares out its time.
import { subscribe } from 'node:diagnostics_channel';
import { once } from 'node:events';
import fs from 'node:fs';

// Once it has printed a line that matches LEASH, the program gets no further than its next line.
const pattern = process.env.LEASH && new RegExp(process.env.LEASH);
const { log } = console;
let hasMatched = false;
console.log = (line) => {
  if (hasMatched) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  hasMatched = pattern && pattern.test(line);
  log(line);
};

// Lines that a slow reader has no room for would wait in memory, where a kill takes them.
process.stdout._handle.setBlocking(true);

// A forked worker reads a file only when its parent answers, so it cannot get ahead of it.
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
