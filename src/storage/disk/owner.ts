import fs from 'node:fs';
import { hostname, tmpdir } from 'node:os';
import { crc32 } from 'node:zlib';
import { codeOf } from '../../errors.js';
import { runLastAtExit } from './at-exit.js';
import { Beacons } from './beacons.js';
import type { FileSystem } from './file-system.js';
import { nodeFileSystem } from './node-file-system.js';

// An owner is a thread that holds a lease. Its name is `host+scope+pid+thread+start`. The scope
// distinguishes boots and containers, which each have their own process ids. The start time
// distinguishes a process from a later one with the same id. Without `/proc`, `thread` is the id of
// a beacon and `start` is empty. An older perdure that has no beacons then checks only the process
// id.

/** What `/proc` says of this thread. Each part is empty if it says nothing. */
interface Proc {
  scope: string;
  thread: string;
  start: string;
}

const NO_PROC: Proc = { scope: '', thread: '', start: '' };

function orEmpty(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

/** A thread's start time, or `''` if it is a zombie. Throws if there is no such thread. */
function startOf(pid: string, thread: string): string {
  const stat = fs.readFileSync(`/proc/${pid}/task/${thread}/stat`, 'latin1');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields[0] === 'Z' ? '' : (fields[19] ?? '');
}

function readProc(): Proc {
  const boot = orEmpty(() => fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1'));
  const scope = boot + orEmpty(() => fs.readlinkSync('/proc/self/ns/pid'));
  const thread = orEmpty(() => fs.readlinkSync('/proc/thread-self').split('/')[2]);
  return { scope, thread, start: orEmpty(() => startOf(String(process.pid), thread)) };
}

/** Gives this thread its name as an owner, and tells whether other owners are alive. */
export class Owners {
  readonly #beacons: Beacons;
  readonly #proc: Proc;
  /** `host+scope+`. Only for owners with this prefix can we tell whether they are alive. */
  readonly #prefix: string;

  constructor(beacons: Beacons, proc = NO_PROC) {
    const host = hostname()
      .replace(/[^\w.-]/g, '_')
      .slice(0, 64);
    this.#beacons = beacons;
    this.#proc = proc;
    this.#prefix = `${host}+${crc32(`:${proc.scope}`).toString(16)}+`;
  }

  /** This thread's name, which is valid as a file name. */
  self(): string {
    const { thread, start } = this.#proc;
    const id = start === '' ? (this.#beacons.own() ?? '') : thread;
    return `${this.#prefix}${process.pid}+${id}+${start}`;
  }

  /** Whether an owner is running, or undefined if this process has no way to see. */
  isAlive(owner: string): boolean | undefined {
    const [, , pid, thread, start] = owner.split('+');
    if (!owner.startsWith(this.#prefix) || !/^[1-9]\d*$/.test(pid)) return undefined;
    const isHeld = start === '' ? this.#beacons.isHeld(thread) : undefined;
    if (isHeld !== undefined) return isHeld;
    try {
      process.kill(Number(pid), 0);
      return start === '' || startOf(pid, thread) === start;
    } catch (error) {
      // Another user's process, or a lack of descriptors, is no proof of death.
      return codeOf(error) !== 'ESRCH' && codeOf(error) !== 'ENOENT';
    }
  }
}

let real: Owners | undefined;

function realOwners(): Owners {
  if (real) return real;
  // `/var/tmp` is the same for all users, and outlasts a restart.
  const folders = process.platform === 'win32' ? [tmpdir()] : ['/var/tmp', tmpdir()];
  const beacons = new Beacons(nodeFileSystem, folders);
  const proc = readProc();
  if (proc.start === '') runLastAtExit(() => beacons.close());
  return (real = new Owners(beacons, proc));
}

/** A simulated disk may supply its own `owners`, since all its simulated processes run in one real thread. */
export function ownersOn(disk: FileSystem & { owners?: Owners }): Owners {
  return disk.owners ?? realOwners();
}

export const thisOwner = (): string => realOwners().self();
export const isAlive = (owner: string): boolean | undefined => realOwners().isAlive(owner);

export function describeOwner(owner: string): string {
  const [host, , pid] = owner.replace(/[^\w.+-]/g, '_').split('+');
  return `process ${pid} on ${host}`;
}
