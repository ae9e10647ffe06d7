import type { Mutex } from 'async-mutex';
import { invalid, PerdureError, quote } from '../../errors.js';
import type { WaitOptions } from '../../options.js';
import { awaited, type PollingSteps, Task } from '../../storage/async/steps.js';
import type { Backend, NamedLock } from '../../storage/backend.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { unwritable } from '../../storage/failures.js';
import { type Holding, holdingsOfTask, insideHolding, lostLockError } from '../live/holdings.js';
import type { LockOptions } from './options.js';
import { type Closable, Wait } from './wait.js';

/** A placeholder for the timeout error, which is built later, once the lock's holder is known. */
const TIMED_OUT = new Error('the time is up');

/** The tasks of this thread that hold or wait for the lock of one name. */
interface LockQueue {
  mutex: Mutex;
  tasks: number;
  holding: Holding | undefined;
  /**
   * The backend's lock of the first task in the queue. Only that lock can tell which other process
   * holds the name.
   */
  frontLock?: NamedLock;
}

/** What the locks belong to: a store's engine, or a shelf's folder. */
interface LockOwner {
  readonly backend: Pick<Backend, 'location' | 'namedLock'>;
  checkWritable(): void;
  /** Called once a lock is held, so that its holder sees what the previous holder wrote. */
  refreshInBackground(): Promise<void> | void;
}

/**
 * Implements `withLock`. A task takes a mutex against the other tasks of its thread, and then the
 * backend's lock.
 */
export class NamedLocks {
  readonly #owner: LockOwner;
  readonly #queues = new Map<string, LockQueue>();

  constructor(owner: LockOwner) {
    this.#owner = owner;
  }

  async run<T>(
    name: string,
    fn: (lost: AbortSignal) => T,
    options: LockOptions,
    closable: Closable,
  ): Promise<Awaited<T>> {
    const owner = this.#owner;
    owner.checkWritable();
    const queue = this.#queueFor(name);
    const lock = owner.backend.namedLock(name);
    const title = `the lock ${quote(name)} of ${owner.backend.location}`;
    const holding: Holding = {
      lock,
      owner,
      title,
      isOver: false,
      isLost: false,
      hasRefusedEdit: false,
    };
    let release: (() => void) | undefined;
    queue.tasks++;
    try {
      release = await this.#acquire(title, queue, lock, options, closable);
      await owner.refreshInBackground();
      // The refresh may have reconnected to a server, which loses the lock.
      if (!lock.confirm(true)) throw lostAtOnce(title);
      queue.holding = holding;
      const call = () => fn(lock.lost);
      const result = await (options.guard === false ? call() : insideHolding(holding, call));
      if (holding.hasRefusedEdit) throw lostLockError(holding);
      return result;
    } finally {
      holding.isOver = true;
      const released = close(lock);
      if (release) queue.holding = undefined;
      release?.();
      if (--queue.tasks === 0) this.#queues.delete(name);
      if (released) await released;
    }
  }

  #queueFor(name: string): LockQueue {
    let queue = this.#queues.get(name);
    if (queue?.holding && holdingsOfTask().includes(queue.holding)) {
      throw invalid(
        `This task already holds the lock ${quote(name)} of ${this.#owner.backend.location}, so it would wait for itself for ever. Take the lock once, in the outer function.`,
      );
    }
    if (!queue) {
      const { Mutex } = loadPackage('async-mutex');
      this.#queues.set(name, (queue = { mutex: new Mutex(), tasks: 0, holding: undefined }));
    }
    return queue;
  }

  /** Takes both locks, and returns the function that releases the mutex. */
  async #acquire(
    title: string,
    queue: LockQueue,
    lock: NamedLock,
    options: WaitOptions,
    closable: Closable,
  ): Promise<() => void> {
    const { timeout = Infinity } = options;
    const deadline = performance.now() + timeout;
    const wait = new Wait(options, closable, () => TIMED_OUT);
    const mutexAcquired =
      timeout === 0 && queue.mutex.isLocked() ? undefined : queue.mutex.acquire();
    let acquiring: Task<boolean> | undefined;
    try {
      if (!mutexAcquired) throw TIMED_OUT;
      const release = await wait.for(mutexAcquired);
      queue.frontLock = lock;
      // Stop the timer, since `#acquireSteps` has its own timeout. If the timer kept running, a
      // slow answer from the server could make the call time out on a lock that is free.
      wait.stopTimer();
      acquiring = new Task(this.#acquireSteps(lock, Math.max(deadline - performance.now(), 0)));
      if (!(await wait.for(acquiring.result))) throw TIMED_OUT;
      return release;
    } catch (error) {
      acquiring?.cancel(false);
      const holder = error === TIMED_OUT ? holderIn(queue) : undefined;
      void close(lock);
      // A task cannot leave the mutex's queue, so it releases the mutex as soon as it gets it.
      void mutexAcquired?.then((release) => release());
      if (error !== TIMED_OUT) throw error;
      throw lockTimeout(title, timeout, await holder, 'Try again later, or raise the timeout.');
    } finally {
      wait.end();
    }
  }

  *#acquireSteps(lock: NamedLock, timeoutMs: number): PollingSteps<boolean> {
    try {
      return yield* lock.acquireSteps(timeoutMs);
    } catch (error) {
      throw unwritable(this.#owner.backend.location, error);
    }
  }
}

function close(lock: NamedLock): Promise<void> | void {
  return lock.closeInBackground ? lock.closeInBackground() : lock.close();
}

async function holderIn({ holding, frontLock }: LockQueue): Promise<string | undefined> {
  return holding ? 'another task of this thread' : frontLock && awaited(frontLock.holder());
}

function lostAtOnce(title: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `Took ${title}, and lost it at once. The function was not called. Try again.`,
  );
}
