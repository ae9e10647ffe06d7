import fs from 'node:fs';
import { getSystemErrorName } from 'node:util';
import { codeOf, messageOf, PerdureError } from '../errors.js';
import { loadPackage, type PackageName } from './packages.js';
import { permissionAdvice } from './permission.js';

/**
 * `flock(2)`, without blocking: a blocking wait has no deadline and hangs `worker.terminate()`.
 * Both providers make the same system call, so processes that use either exclude each other.
 */
export interface SystemLock {
  tryLock(fd: number): boolean;
  unlock(fd: number): void;
}

/** Loads a package by name, as `require` does. */
export type Loader = (name: PackageName) => unknown;

const LOCK_EX_NB = 2 | 4;
const LOCK_UN = 8;

function fromFsExt(load: Loader): Flock {
  const { flockSync } = load('fs-ext-extra-prebuilt') as { flockSync: Flock };
  return flockSync;
}

interface Koffi {
  load(library: null): { func(signature: string): (fd: number, operation: number) => number };
  errno(): number;
}

function fromKoffi(load: Loader): Flock {
  const koffi = load('koffi') as Koffi;
  // The process's own symbols, which spares us the C library's name on glibc, musl and macOS.
  const flock = koffi.load(null).func('int flock(int, int)');
  return (fd, operation) => {
    if (flock(fd, operation) === 0) return;
    const code = getSystemErrorName(-koffi.errno());
    throw Object.assign(new Error(`${code}: flock failed`), { code });
  };
}

type Flock = (fd: number, operation: number) => void;

function lockOver(flock: Flock): SystemLock {
  return {
    tryLock(fd) {
      try {
        flock(fd, LOCK_EX_NB);
        return true;
      } catch (error) {
        const code = codeOf(error);
        if (code === 'EAGAIN' || code === 'EWOULDBLOCK' || code === 'EINTR') return false;
        if (code !== 'ENOLCK' && code !== 'ENOSYS' && code !== 'ENOTSUP') throw error;
        throw new PerdureError(
          'PERDURE_UNSUPPORTED',
          `This file system has no flock (${code}). Keep the store on a local disk, or create it with locking: 'lockfile'.`,
          error,
        );
      }
    },
    unlock: (fd) => flock(fd, LOCK_UN),
  };
}

/** The first provider that loads. Throws if none does: there is no weaker lock to fall back to. */
export function loadSystemLock(load: Loader): SystemLock {
  const failures: unknown[] = [];
  // fs-ext's binary calls into V8 as Node has it. Bun and Deno die when they load it.
  const isNode = !process.versions.bun && !process.versions.deno;
  for (const provider of isNode ? [fromFsExt, fromKoffi] : [fromKoffi]) {
    try {
      return lockOver(provider(load));
    } catch (error) {
      failures.push(error);
    }
  }
  const reasons = failures
    .map((failure) => messageOf(failure).split('\n')[0].replace(/\.$/, ''))
    .join('; ');
  const cure =
    failures.map(permissionAdvice).find(Boolean) ??
    'Install the optional dependency fs-ext-extra-prebuilt or koffi';
  throw new PerdureError(
    'PERDURE_UNSUPPORTED',
    `No file lock could be loaded (${reasons}). ${cure}; or create the store with locking: 'lockfile'.`,
    new AggregateError(failures),
  );
}

let loaded: SystemLock | undefined;

/** The system's file lock, loaded on first use. */
export function systemLock(): SystemLock {
  return (loaded ??= loadSystemLock(loadPackage));
}

/** The process that holds the lock on an open file. Only Linux tells. */
export function lockHolder(fd: number): number | undefined {
  try {
    const { ino } = fs.fstatSync(fd, { bigint: true });
    const row = new RegExp(`^\\d+: FLOCK +\\w+ +WRITE +([1-9]\\d*) \\w+:\\w+:${ino} `, 'm');
    const match = row.exec(fs.readFileSync('/proc/locks', 'latin1'));
    return match ? Number(match[1]) : undefined;
  } catch {
    return undefined;
  }
}
