import type { Mutex } from 'async-mutex';
import { invalid, PerdureError, quote } from '../../errors.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import type { Backend, NamedLock } from '../../storage/backend.js';
import { unwritable } from '../../storage/failures.js';
import { type Holding, holdingsOfTask, inside, refusal } from '../live/holdings.js';
import { type PollingSteps, awaited, Task } from '../../storage/async/steps.js';
import type { LockOptions } from './options.js';
import type { WaitOptions } from '../../options.js';
import { type Closing, Wait } from './wait.js';

/** Stands for the error of a timeout, until that can name the holder. */
const TIME_IS_UP = new Error('the time is up');

/** The tasks of this thread that hold or want one name. */
interface Queue {
  mutex: Mutex;
  tasks: number;
  holding: Holding | undefined;
  /** The backend's lock of the task at the front, which alone can tell who else holds it. */
  front?: NamedLock;
}

/** What the locks belong to: a store's engine, or any folder. */
interface Owner {
  readonly backend: Pick<Backend, 'location' | 'namedLock'>;
  checkWritable(): void;
  /** Called once a lock is held, so that its holder sees what the last one wrote. */
  refreshInBackground(): Promise<void> | void;
}

/** Locks that an async function holds: a mutex within the thread, then the backend's lock. */
export class NamedLocks {
  readonly #engine: Owner;
  readonly #queues = new Map<string, Queue>();

  constructor(engine: Owner) {
    this.#engine = engine;
  }

  async run<T>(
    name: string,
    fn: (lost: AbortSignal) => T,
    options: LockOptions,
    closing: Closing,
  ): Promise<Awaited<T>> {
    const engine = this.#engine;
    engine.checkWritable();
    const queue = this.#queueFor(name);
    const lock = engine.backend.namedLock(name);
    const title = `the lock ${quote(name)} of ${engine.backend.location}`;
    const holding: Holding = {
      lock,
      owner: engine,
      title,
      isOver: false,
      isLost: false,
      hasRefusedEdit: false,
    };
    let release: (() => void) | undefined;
    queue.tasks++;
    try {
      release = await this.#acquire(title, queue, lock, options, closing);
      await engine.refreshInBackground();
      // The refresh may have waited for a server, over a new connection.
      if (!lock.confirm(true)) throw lostAtOnce(title);
      queue.holding = holding;
      const call = () => fn(lock.lost);
      const result = await (options.guard === false ? call() : inside(holding, call));
      if (holding.hasRefusedEdit) throw refusal(holding);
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

  #queueFor(name: string): Queue {
    let queue = this.#queues.get(name);
    if (queue?.holding && holdingsOfTask().includes(queue.holding)) {
      throw invalid(
        `This task already holds the lock ${quote(name)} of ${this.#engine.backend.location}, so it would wait for itself for ever. Take the lock once, in the outer function.`,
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
    queue: Queue,
    lock: NamedLock,
    options: WaitOptions,
    closing: Closing,
  ): Promise<() => void> {
    const { timeout = Infinity } = options;
    const deadline = performance.now() + timeout;
    const wait = new Wait(options, closing, () => TIME_IS_UP);
    const turn = timeout === 0 && queue.mutex.isLocked() ? undefined : queue.mutex.acquire();
    let attempts: Task<boolean> | undefined;
    try {
      if (!turn) throw TIME_IS_UP;
      const release = await wait.for(turn);
      queue.front = lock;
      // The attempts end by themselves, so that a lock which is free is never missed for a slow answer.
      wait.stopTimer();
      attempts = new Task(this.#attempts(lock, Math.max(deadline - performance.now(), 0)));
      if (!(await wait.for(attempts.result))) throw TIME_IS_UP;
      return release;
    } catch (error) {
      attempts?.cancel(false);
      const holder = error === TIME_IS_UP ? holderIn(queue) : undefined;
      void close(lock);
      // A mutex has no way out of its queue, so the turn is passed on when it comes.
      void turn?.then((release) => release());
      if (error !== TIME_IS_UP) throw error;
      throw lockTimeout(title, timeout, await holder, 'Try again later, or raise the timeout.');
    } finally {
      wait.end();
    }
  }

  *#attempts(lock: NamedLock, timeoutMs: number): PollingSteps<boolean> {
    try {
      return yield* lock.acquireSteps(timeoutMs);
    } catch (error) {
      throw unwritable(this.#engine.backend.location, error);
    }
  }
}

function close(lock: NamedLock): Promise<void> | void {
  return lock.closeInBackground ? lock.closeInBackground() : lock.close();
}

async function holderIn({ holding, front }: Queue): Promise<string | undefined> {
  return holding ? 'another task of this thread' : front && awaited(front.holder());
}

function lostAtOnce(title: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `Took ${title}, and lost it at once. The function was not called. Try again.`,
  );
}
