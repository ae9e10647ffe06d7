import { setTimeout as sleep } from 'node:timers/promises';
import { SHARED_SESSION } from './protocol.js';
import type { Wire } from './wire.js';

// A pooler in transaction mode lends one server session to one client after another. Locks cannot
// be held there, and a setting would leak to other programs. So such a pooler has to be detected
// with statements that change nothing.

/**
 * The order in which the two connections ask for their server process. Switching connections
 * exposes a pooler that hands out the session used last. Asking twice in a row exposes one that
 * rotates its sessions.
 */
const ASKERS = [1, 1, 0, 0, 1, 0, 1, 1, 0, 1, 0, 0];
/**
 * If the first connection gets this many answers while the second one's query is kept waiting, the
 * first has a session of its own.
 */
const ROUNDS_ALONE = 10;
const ROUND_MS = 50;

/** The server process behind a connection. */
export interface ServerProcess {
  pid: number;
  isPooled: boolean;
}

async function pidOf(wire: Wire): Promise<number> {
  return Number((await wire.query({ text: 'SELECT pg_backend_pid()' }))[0][0]);
}

function sharedSession(): Error {
  const problem = 'a connection pooler in transaction or statement mode shares its sessions';
  return Object.assign(new Error(problem), { code: SHARED_SESSION });
}

/** Throws unless `wire` has a session to itself. Behind a pooler, the test needs a second connection. */
export async function findOwnProcess(wire: Wire, newWire: () => Wire): Promise<ServerProcess> {
  const pid = await pidOf(wire);
  // At login, a pooler announces a made-up process id. If the real one matches, there is no pooler.
  if (pid === Reflect.get(wire.client, 'processID')) return { pid, isPooled: false };
  const other = newWire();
  try {
    await compare(wire, pid, other);
  } finally {
    other.end();
  }
  return { pid, isPooled: true };
}

async function compare(wire: Wire, pid: number, other: Wire): Promise<void> {
  const expect = async (asker: Wire, expected: number) => {
    if ((await pidOf(asker)) !== expected) throw sharedSession();
  };
  let isLoggedIn = false;
  const answer = other.connect().then(() => ((isLoggedIn = true), pidOf(other)));
  // A full pool in session mode makes the second connection wait for as long as the first is open.
  let otherPid: number | undefined;
  for (let rounds = 0; !(otherPid = await Promise.race([answer, sleep(ROUND_MS, 0)]));) {
    await expect(wire, pid);
    if (isLoggedIn && ++rounds === ROUNDS_ALONE) return;
  }
  if (otherPid === pid) throw sharedSession();
  for (const asker of ASKERS) await (asker === 0 ? expect(wire, pid) : expect(other, otherPid));
}
