import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, sep } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { types } from 'node:util';
import { PerdureError } from 'perdure';
import { nodeFileSystem } from '../../dist/storage/disk/node-file-system.js';
import { directory } from '../../dist/storage/directory/directory.js';

let root;
let count = 0;

/** Removes the temporary folder. Windows may refuse while a file is open, so another process tries later. */
function removeRoot() {
  try {
    fs.rmSync(root, { recursive: true, force: true });
  } catch (error) {
    if (process.platform !== 'win32') throw error;
    const script = `setTimeout(fs.rmSync, 1000, process.argv[1], { recursive: true, force: true })`;
    const options = { cwd: tmpdir(), detached: true, stdio: 'ignore', windowsHide: true };
    spawn(process.execPath, ['-e', script, root], options);
  }
}

/** A path at which nothing exists yet. It is removed when the process ends. */
export function newPath() {
  if (!root) {
    // The temporary folder is behind a link on macOS, and may have a short name on Windows.
    root = fs.realpathSync.native(fs.mkdtempSync(join(tmpdir(), 'perdure-test-')));
    // Registered late, so that it runs after perdure's own exit handlers.
    process.once('exit', removeRoot);
  }
  return join(root, String(count++));
}

/** A path with the separator of POSIX. */
export const withSlashes = (path) => path.replaceAll(sep, '/');

/** The paths of all that is below a folder, relative to it, sorted and with slashes. */
export const allIn = (folder) =>
  fs.readdirSync(folder, { recursive: true }).map(withSlashes).sort();

/**
 * Pass the result to `openStore` or a collection's constructor in place of `path`. The store then
 * opens as it would in another process, with its own state and locks, and on `fileSystem` if one is
 * given.
 */
export function apart(path, fileSystem = nodeFileSystem) {
  const source = directory(path, fileSystem);
  const key = `#${count++}`;
  return { ...source, identify: (readOnly) => source.identify(readOnly) + key };
}

/** The real disk, with some calls replaced. A replacement gets the real function, and then the arguments. */
export function diskWith(replacements) {
  const entries = Object.entries(replacements).map(([name, replacement]) => [
    name,
    (...args) => replacement(nodeFileSystem[name], ...args),
  ]);
  return { ...nodeFileSystem, ...Object.fromEntries(entries) };
}

export function systemError(code) {
  return Object.assign(new Error(`${code}: made up by a test`), { code });
}

/** Waits for the next turn of the event loop. */
export const turn = () => new Promise((resolve) => setImmediate(resolve));

/** Only a failing test waits this long, even on a machine that stalls. */
export const PATIENCE_MS = 60_000;
export const patient = { timeout: PATIENCE_MS };

/** Calls `look` until its result is truthy, and gives that. */
export async function until(look) {
  for (const deadline = performance.now() + PATIENCE_MS; ; await sleep(2)) {
    const result = await look();
    if (result) return result;
    assert.ok(performance.now() < deadline, `never came true: ${look}`);
  }
}

/** Gives an `onWarning` that collects into `warnings`. `codes()` lists their codes without `PERDURE_`. */
export function collector() {
  const warnings = [];
  const onWarning = (warning) => warnings.push(warning);
  return { warnings, onWarning, codes: () => warnings.map(({ code }) => code.slice(8)) };
}

/**
 * For `assert.throws` and `assert.rejects`: matches a `PerdureError` with the code `PERDURE_${code}`,
 * whose message contains all of `parts`.
 */
export function coded(code, ...parts) {
  return (error) => {
    assert.ok(error instanceof PerdureError, error);
    assert.equal(error.code, `PERDURE_${code}`, error.stack);
    for (const part of parts)
      assert.ok(error.message.includes(part), `${part} in: ${error.message}`);
    return true;
  };
}

/** Makes a change in a transaction of a store or collection, which then rolls back. */
export function rollBack(store, change) {
  const fail = () => {
    change();
    throw new Error('roll back');
  };
  assert.throws(() => store.transaction(fail), { message: 'roll back' });
}

/** Describes a value, live or not, as nested arrays to compare. Unlike deep equality, this sees key order. */
export function describe(value) {
  if (typeof value !== 'object' || value === null) return value;
  const kind = Object.getPrototypeOf(value)?.constructor.name.replace('Persistent', '') ?? 'bare';
  if (value instanceof Map) return ['Map', ...[...value].map(([k, v]) => [k, describe(v)])];
  if (value instanceof Set) return ['Set', ...value];
  if (value instanceof Date) return [kind, value.getTime()];
  if (value instanceof RegExp || value instanceof URL) return [kind, String(value)];
  if (types.isArrayBuffer(value)) return [kind, ...new Uint8Array(value)];
  if (ArrayBuffer.isView(value)) {
    return [kind, ...new Uint8Array(value.buffer, value.byteOffset, value.byteLength)];
  }
  const fields = Object.getOwnPropertyNames(value).map((key) => [
    key,
    Object.prototype.propertyIsEnumerable.call(value, key),
    describe(value[key]),
  ]);
  return [Array.isArray(value) ? 'Array' : kind, ...fields];
}

/** Compares two results of `describe`, whose arrays have no holes and no other properties. */
function areSame(a, b) {
  if (!Array.isArray(a) || !Array.isArray(b)) return Object.is(a, b);
  return a.length === b.length && a.every((each, i) => areSame(each, b[i]));
}

export function assertSame(actual, expected, message) {
  const [a, b] = [describe(actual), describe(expected)];
  // `deepEqual` is several times slower, and is needed only to show a difference.
  if (!areSame(a, b)) assert.deepEqual(a, b, message);
}

/** The paths of a store's files with this ending, oldest first. */
export function filesOf(path, ending = '') {
  const names = fs.readdirSync(path).filter((name) => name.endsWith(ending));
  return names.sort().map((name) => join(path, name));
}

/** The names and bytes of all files in a directory. */
export function contentsOf(path) {
  return filesOf(path).map((file) => [file, fs.readFileSync(file)]);
}

export function copyOf(path) {
  const copy = newPath();
  fs.cpSync(path, copy, { recursive: true });
  return copy;
}

/** The offset after the last byte of a file that is not zero. */
export function usedBytes(file) {
  return fs.readFileSync(file).findLastIndex((byte) => byte !== 0) + 1;
}

export function patch(file, offset, bytes) {
  const fd = fs.openSync(file, 'r+');
  fs.writeSync(fd, Buffer.from(bytes), 0, bytes.length, offset);
  fs.closeSync(fd);
}

export function flip(file, offset) {
  patch(file, offset, [fs.readFileSync(file)[offset] ^ 0x10]);
}

/** Returns a function that gives pseudo-random integers from 0 to `limit - 1`, the same for the same seed. */
export function seeded(seed) {
  let state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  return (limit) => {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
    return Math.floor(((state >>> 0) / 2 ** 32) * limit);
  };
}
