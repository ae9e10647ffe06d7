import fs from 'node:fs';
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { loadPackage, type PackageName } from './packages.js';
import { permissionAdvice } from './permission.js';

/**
 * The system's exclusive lock on a file: `flock(2)`, or `LockFileEx` on Windows. It never blocks,
 * since a blocking wait has no deadline and hangs `worker.terminate()`. The two packages that
 * provide it, fs-ext and koffi, make the same system call, so processes exclude each other
 * whichever one they use.
 */
export interface SystemLock {
  /** Do not call this on a descriptor that holds the lock: Windows would answer that the file is busy. */
  tryLock(fd: number): boolean;
  /** Does nothing if the descriptor does not have the lock. */
  unlock(fd: number): void;
}

/** Loads a package by name, as `require` does. */
export type Loader = (name: PackageName) => unknown;

/** Throws an error with the `code` or the `errno` that `flock(2)` would give. */
type Flock = (fd: number, operation: number) => void;

const LOCK_EX_NB = 2 | 4;
const LOCK_UN = 8;
const BUSY = ['EAGAIN', 'EWOULDBLOCK', 'EINTR'] as const;
// On Windows, fs-ext reports every failure as EINVAL, except a busy lock.
const NO_LOCKS = ['ENOLCK', 'ENOSYS', 'ENOTSUP', 'EOPNOTSUPP', 'EINVAL'] as const;

function fromFsExt(load: Loader): Flock {
  const { flockSync } = load('fs-ext-extra-prebuilt') as { flockSync: Flock };
  return flockSync;
}

interface Koffi {
  /** `null` gives the symbols of the running program, whatever its file is called. */
  load(library: string | null): { func(signature: string): (...args: unknown[]) => number };
  errno(): number;
}

/** Keeps the loaded libraries alive, because Bun crashes when it garbage-collects one. */
const libraries: unknown[] = [];

function openLibrary(koffi: Koffi, name: string | null): ReturnType<Koffi['load']> {
  const library = koffi.load(name);
  libraries.push(library);
  return library;
}

function fromKoffi(load: Loader): Flock {
  const koffi = load('koffi') as Koffi;
  // Look among the process's own symbols, since the C library's name differs on glibc, musl and macOS.
  const flock = openLibrary(koffi, null).func('int flock(int, int)');
  return (fd, operation) => {
    if (flock(fd, operation) === 0) return;
    const errno = koffi.errno();
    const code = getSystemErrorName(-errno);
    throw Object.assign(new Error(`${code}: flock failed`), { code, errno });
  };
}

/** fs-ext locks this many bytes from offset 0. */
const WINDOWS_LOCK_BYTES = 0xffff0000;
const LOCKFILE_FAIL_IMMEDIATELY = 1;
const LOCKFILE_EXCLUSIVE_LOCK = 2;
const ERROR_NOT_LOCKED = 158;
const WINDOWS_ERRORS: Partial<Record<number, string>> = {
  1: 'ENOTSUP', // ERROR_INVALID_FUNCTION
  6: 'EBADF', // ERROR_INVALID_HANDLE
  33: 'EWOULDBLOCK', // ERROR_LOCK_VIOLATION
  50: 'ENOTSUP', // ERROR_NOT_SUPPORTED
  87: 'EINVAL', // ERROR_INVALID_PARAMETER
  120: 'ENOSYS', // ERROR_CALL_NOT_IMPLEMENTED
};

function fromKoffiOnWindows(load: Loader): Flock {
  const koffi = load('koffi') as Koffi;
  // Node has a C runtime of its own, so no system library knows its descriptors.
  const handleOf = openLibrary(koffi, null).func('intptr_t uv_get_osfhandle(int)');
  const kernel = openLibrary(koffi, 'kernel32.dll');
  const lock = kernel.func(
    'int __stdcall LockFileEx(intptr_t, uint32_t, uint32_t, uint32_t, uint32_t, void *)',
  );
  const unlock = kernel.func(
    'int __stdcall UnlockFileEx(intptr_t, uint32_t, uint32_t, uint32_t, void *)',
  );
  // koffi preserves each thread's last error between its calls, so a separate call can read it.
  const lastError = kernel.func('uint32_t __stdcall GetLastError()');
  const flags = LOCKFILE_EXCLUSIVE_LOCK | LOCKFILE_FAIL_IMMEDIATELY;
  // An OVERLAPPED structure, which gives the offset 0.
  const start = Buffer.alloc(32);
  return (fd, operation) => {
    const handle = handleOf(fd);
    if (handle === -1) throw Object.assign(new Error('EBADF: not an open file'), { code: 'EBADF' });
    const isUnlock = operation === LOCK_UN;
    const succeeded = isUnlock
      ? unlock(handle, 0, WINDOWS_LOCK_BYTES, 0, start)
      : lock(handle, flags, 0, WINDOWS_LOCK_BYTES, 0, start);
    if (succeeded) return;
    const number = lastError();
    if (isUnlock && number === ERROR_NOT_LOCKED) return;
    const code = WINDOWS_ERRORS[number] ?? 'EIO';
    const call = isUnlock ? 'UnlockFileEx' : 'LockFileEx';
    throw Object.assign(new Error(`${code}: ${call} failed with error ${number}`), { code });
  };
}

/** Which of `codes` the error has. Also compares `errno`, since Node has no name for some, such as ENOLCK. */
function codeAmong(codes: readonly (keyof typeof constants.errno)[], error: unknown) {
  const { errno = NaN } = error as NodeJS.ErrnoException;
  return codes.find((code) => code === codeOf(error) || constants.errno[code] === errno);
}

function lockOver(flock: Flock): SystemLock {
  return {
    tryLock(fd) {
      try {
        flock(fd, LOCK_EX_NB);
        return true;
      } catch (error) {
        if (codeAmong(BUSY, error)) return false;
        const code = codeAmong(NO_LOCKS, error);
        if (!code) throw error;
        throw new PerdureError(
          'PERDURE_UNSUPPORTED',
          `This file system has no flock (${code}). Keep the store on a local disk, or create it with locking: 'lockfile'.`,
          error,
        );
      }
    },
    unlock(fd) {
      try {
        flock(fd, LOCK_UN);
      } catch (error) {
        // Wine gives this error if the file was not locked.
        if (codeOf(error) !== 'EWOULDBLOCK') throw error;
      }
    },
  };
}

/**
 * Uses the first of fs-ext and koffi that loads. Throws if neither does: there is no weaker lock to
 * fall back to.
 */
export function loadSystemLock(load: Loader, platform = process.platform): SystemLock {
  const failures: unknown[] = [];
  // fs-ext's binary is built against Node's V8. Bun and Deno crash when they load it.
  const isNode = !process.versions.bun && !process.versions.deno;
  const koffi = platform === 'win32' ? fromKoffiOnWindows : fromKoffi;
  for (const provider of isNode ? [fromFsExt, koffi] : [koffi]) {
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
