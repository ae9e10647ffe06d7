import fs from 'node:fs';
import { hostname } from 'node:os';
import { crc32 } from 'node:zlib';
import { codeOf } from '../errors.js';

// The name of a thread that holds a lease is `host+scope+pid+thread+start`. The scope tells apart
// boots and containers, whose process ids mean nothing to each other. The start time tells a process
// from a later one with the same id. Without `/proc`, the last two are empty.

let own: string | undefined;

function orEmpty(read: () => string): string {
  try {
    return read();
  } catch {
    return '';
  }
}

/** When a thread started, or nothing if it has just ended. Throws if there is no such thread. */
function startOf(pid: string, thread: string): string {
  const stat = fs.readFileSync(`/proc/${pid}/task/${thread}/stat`, 'latin1');
  const fields = stat.slice(stat.lastIndexOf(')') + 2).split(' ');
  return fields[0] === 'Z' ? '' : (fields[19] ?? '');
}

/** This thread's name, which is fit to be a file name. */
export function thisOwner(): string {
  if (own) return own;
  const host = hostname()
    .replace(/[^\w.-]/g, '_')
    .slice(0, 64);
  const boot = orEmpty(() => fs.readFileSync('/proc/sys/kernel/random/boot_id', 'latin1'));
  const scope = crc32(`:${boot}${orEmpty(() => fs.readlinkSync('/proc/self/ns/pid'))}`);
  const thread = orEmpty(() => fs.readlinkSync('/proc/thread-self').split('/')[2]);
  const pid = String(process.pid);
  const start = orEmpty(() => startOf(pid, thread));
  return (own = [host, scope.toString(16), pid, thread, start].join('+'));
}

/** Whether an owner is running, or undefined if this process has no way to see. */
export function isAlive(owner: string): boolean | undefined {
  const [host, scope, pid, thread, start] = owner.split('+');
  if (!thisOwner().startsWith(`${host}+${scope}+`) || !/^[1-9]\d*$/.test(pid)) return undefined;
  try {
    process.kill(Number(pid), 0);
    return start === '' || startOf(pid, thread) === start;
  } catch (error) {
    // Another user's process, or a lack of descriptors, is no proof of death.
    return codeOf(error) !== 'ESRCH' && codeOf(error) !== 'ENOENT';
  }
}

export function describeOwner(owner: string): string {
  const [host, , pid] = owner.replace(/[^\w.+-]/g, '_').split('+');
  return `process ${pid} on ${host}`;
}
