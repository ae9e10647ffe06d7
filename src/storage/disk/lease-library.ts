import fs from 'node:fs';
import { createRequire } from 'node:module';
import type * as ProperLockfile from 'proper-lockfile';
import { runLastAtExit } from './at-exit.js';
import { findPackage, loadPackage } from './packages.js';

// Loaded in the usual way, proper-lockfile listens for signals through signal-exit, and patches
// `fs` through graceful-fs. A signal that has a listener cannot end a busy process. Taking the
// listeners away afterwards would break an application that uses the same modules. So perdure runs
// a copy of its own, which is in no module cache and gets stand-ins for signal-exit and
// graceful-fs.

type Library = Pick<typeof ProperLockfile, 'lockSync'>;

let library: Library | undefined;
let releaseAll = () => {};

const STAND_INS = new Map<string, unknown>([
  ['graceful-fs', fs],
  ['signal-exit', (listener: () => void) => void (releaseAll = listener)],
]);

/**
 * Returns proper-lockfile. Call this for each lease, so that the leases still held at exit are
 * released after all other `exit` listeners have run.
 */
export function leaseLibrary(): Library {
  if (!library) {
    const path = findPackage('proper-lockfile');
    // If the package is missing, `loadPackage` throws the right error.
    library = path ? (loadCopy(path) as Library) : loadPackage('proper-lockfile');
  }
  runLastAtExit(releaseAll);
  return library;
}

/** Runs a CommonJS file, and the files of its package that it requires, once each. */
function loadCopy(path: string, copies = new Map<string, { exports: unknown }>()): unknown {
  const known = copies.get(path);
  if (known) return known.exports;
  const copy = { exports: {} };
  copies.set(path, copy);
  const usual = createRequire(path);
  const load = (name: string): unknown =>
    STAND_INS.get(name) ??
    (name.startsWith('.') ? loadCopy(usual.resolve(name), copies) : usual(name));
  const { compileFunction } = process.getBuiltinModule('node:vm');
  const source = fs.readFileSync(path, 'utf8');
  const run = compileFunction(source, ['exports', 'require', 'module'], { filename: path });
  Reflect.apply(run, copy.exports, [copy.exports, load, copy]);
  return copy.exports;
}
