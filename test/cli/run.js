import assert from 'node:assert/strict';
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore } from 'perdure';
import { newPath } from '../support/index.js';
import { runInThread } from './thread.js';

export const MAIN = join(import.meta.dirname, '../../dist/cli/main.js');

/** Turns coverage off, for a process that would add nothing to it. Measuring doubles a process's time. */
export const UNMEASURED = { ...process.env, NODE_V8_COVERAGE: '' };

/**
 * Runs `perdure` with these arguments, and returns its `status`, `stdout` and `stderr`. The last
 * argument may be options for `spawnSync`. The command runs in a worker thread that all calls share,
 * or in a new process if there is any option other than `input`.
 */
export function run(...args) {
  const options = typeof args.at(-1) === 'object' ? args.pop() : {};
  if (Object.keys(options).every((name) => name === 'input'))
    return runInThread(args.map(String), options.input);
  const settings = { encoding: 'utf8', maxBuffer: 1 << 28, ...options };
  return spawnSync(process.execPath, [MAIN, ...args.map(String)], settings);
}

/** Runs a command that must succeed, and returns its standard output. */
export function ok(...args) {
  const { status, stdout, stderr } = run(...args);
  assert.equal(status, 0, stderr);
  return stdout;
}

export const json = (...args) => JSON.parse(ok('--json', ...args));

/** Runs a command, and checks its exit code and that its standard error has all `parts` and no stack trace. */
export function fails(code, args, ...parts) {
  const { status, stderr } = run(...args);
  assert.equal(status, code, `${args.join(' ')}: ${stderr}`);
  for (const part of parts) assert.ok(stderr.includes(part), `${part} in: ${stderr}`);
  assert.doesNotMatch(stderr, /^\s+at /m);
}

/** Starts a program, and gathers what it prints. */
export function startProgram(program, args, options) {
  const child = spawn(program, args, options);
  const running = { child, stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].on('data', (text) => (running[name] += text));
  child.stdin.on('error', () => {});
  const kill = () => child.kill('SIGKILL');
  process.on('exit', kill);
  running.exit = once(child, 'close').then(([code, signal]) => {
    process.off('exit', kill);
    return code ?? signal;
  });
  running.until = async (text) => {
    while (!running.stdout.includes(text)) {
      const more = await Promise.race([once(child.stdout, 'data'), running.exit]);
      assert.ok(Array.isArray(more), `no ${text} in: ${running.stdout}${running.stderr}`);
    }
  };
  return running;
}

export const start = (...args) => startProgram(process.execPath, [MAIN, ...args.map(String)]);

/** Runs the command in a real terminal, which the `script` of util-linux provides. */
export function inTerminal(line, variables) {
  const env = { ...process.env, TERM: 'xterm', NODE: process.execPath, MAIN, ...variables };
  const command = `stty cols 100 rows 30; ${line}`;
  return startProgram('script', ['-qec', command, '/dev/null'], { env });
}

/** Opens a store, calls `use` with it, and closes it. */
export function using(path, use, options = {}) {
  const store = openStore(path, { durability: 'relaxed', lateEdits: 'off', ...options });
  try {
    return use(store);
  } finally {
    store.close();
  }
}

/** Creates a store, calls `fill` with it, closes it, and returns its path. */
export function storeOf(fill, options) {
  const path = newPath();
  using(path, fill, options);
  return path;
}

export function fileOf(content, ending = '') {
  const path = newPath() + ending;
  fs.writeFileSync(path, content);
  return path;
}
