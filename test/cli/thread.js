// Runs commands in a second thread, since a new process takes ten times as long as most commands.
// Like a process, the thread has its own stores and locks, and the caller can wait without `await`.
import assert from 'node:assert/strict';
import { once } from 'node:events';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import tty from 'node:tty';
import v8 from 'node:v8';
import {
  MessageChannel,
  receiveMessageOnPort,
  SHARE_ENV,
  Worker,
  workerData,
} from 'node:worker_threads';

const TIMEOUT_MS = 120_000;
let thread;

/** Gives `status`, `stdout` and `stderr`, as `spawnSync` does. */
export function runInThread(args, input = '') {
  thread ??= startThread();
  return ask({ args, input });
}

/** Like `runInThread`, but does not block the calling thread. Only one command may run at a time. */
export async function startInThread(args) {
  const { port } = (thread ??= startThread());
  port.postMessage({ args });
  const [answer] = await once(port, 'message');
  if (answer.hasEnded) thread = undefined;
  return answer;
}

function startThread() {
  const { port1, port2 } = new MessageChannel();
  const answered = new Int32Array(new SharedArrayBuffer(4));
  const options = { workerData: { commands: port2, answered }, transferList: [port2] };
  new Worker(import.meta.filename, { ...options, env: SHARE_ENV, execArgv: [] }).unref();
  // A worker thread that ends with its process writes no coverage, so an empty request makes it write first.
  if (process.env.NODE_V8_COVERAGE) process.once('exit', () => thread && ask({}));
  return { port: port1, answered };
}

function ask(request) {
  const { port, answered } = thread;
  port.postMessage(request);
  let answer;
  // The `Atomics.notify` for an earlier answer can arrive late, so keep waiting until there is a message.
  for (let outcome; !answer && outcome !== 'timed-out';) {
    const count = Atomics.load(answered, 0);
    answer = receiveMessageOnPort(port)?.message;
    if (!answer) outcome = Atomics.wait(answered, 0, count, TIMEOUT_MS);
  }
  if (!answer || answer.hasEnded) thread = undefined;
  assert.ok(answer, `the command did not end: ${request.args?.join(' ')}`);
  return answer;
}

/** Redirects standard input, output and error to `streams`, for this thread only. */
function captureStreams(streams) {
  const { readSync, writeSync, fstatSync } = fs;
  fs.fstatSync = (fd, ...rest) =>
    fd === 0 ? { size: 0, isDirectory: () => false } : fstatSync(fd, ...rest);
  fs.readSync = (fd, buffer, ...rest) => {
    if (fd !== 0) return readSync(fd, buffer, ...rest);
    const count = streams.input.copy(buffer);
    streams.input = streams.input.subarray(count);
    return count;
  };
  fs.writeSync = (fd, bytes, offset, ...rest) => {
    if (fd !== 1 && fd !== 2) return writeSync(fd, bytes, offset, ...rest);
    streams[fd] += bytes.subarray(offset);
    return bytes.length - offset;
  };
  // Node's warnings and `console` write through these two methods.
  process.stdout.write = (text) => Boolean((streams[1] += text));
  process.stderr.write = (text) => Boolean((streams[2] += text));
  tty.isatty = () => false;
  syncBuiltinESMExports();
}

async function serve({ commands, answered }) {
  const streams = { 1: '', 2: '' };
  const answer = (hasEnded) => {
    const status = process.exitCode ?? 0;
    commands.postMessage({ status, stdout: streams[1], stderr: streams[2], hasEnded });
    Atomics.add(answered, 0, 1);
    Atomics.notify(answered, 0);
  };
  captureStreams(streams);
  process.on('exit', () => answer(true));
  process.on('uncaughtException', (error) => {
    streams[2] += error.stack;
    process.exit(1);
  });
  const { runCommand } = await import('../../dist/cli/program.js');
  commands.on('message', async ({ args, input = '' }) => {
    Object.assign(streams, { input: Buffer.from(input), 1: '', 2: '' });
    process.exitCode = undefined;
    // Like a process, a command ends only when the event loop is empty, so a late failure still counts.
    let hasReturned = false;
    commands.unref();
    process.once('beforeExit', () => {
      if (!hasReturned) throw new Error('The command waits for something that cannot happen.');
      commands.ref();
      answer(false);
    });
    if (args) await runCommand(args);
    else v8.takeCoverage();
    hasReturned = true;
  });
}

if (workerData?.commands) await serve(workerData);
