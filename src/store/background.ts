import type { AsyncResource } from 'node:async_hooks';
import { lockTimeout } from '../disk/lock.js';
import type { Draft } from '../live/draft.js';
import {
  checkHoldings,
  type Holding,
  holdingsOfTask,
  signalLostHoldings,
} from '../live/holdings.js';
import { afterTurn } from '../live/run.js';
import { type Attempts, type Steps, Task } from '../steps.js';
import { Deferred } from './deferred.js';
import type { Commit, Engine } from './engine.js';
import type { WaitOptions } from './options.js';
import { type Closing, Wait } from './wait.js';

/** One wait for the lock. Between two, a server's connection is free for other work. */
const LOCK_WAIT_MS = 500;
/** A call's own timer leaves this long to the wait for the lock, whose error can name the holder. */
const TIMER_GRACE_MS = 50;
/** A commit takes no further call once it has this size. */
const GROUP_BYTES = 16 << 20;
/** Synchronous writes go first. After so many in a row, the waiting calls block for the lock as they do. */
const MOST_OVERTAKEN = 2;

/** A function that waits for the write lock. */
class Call extends Deferred<unknown> {
  readonly fn: () => unknown;
  readonly owner: Closing;
  readonly timeoutMs: number;
  readonly deadline: number;
  /** The named locks that its caller is inside of. */
  readonly holdings = holdingsOfTask();
  /** The caller's `AsyncLocalStorage` values, in which `fn` runs. */
  readonly context: AsyncResource;
  wait: Wait | undefined = undefined;
  result: unknown = undefined;

  constructor(fn: () => unknown, owner: Closing, timeoutMs: number, now: number) {
    super();
    this.fn = fn;
    this.owner = owner;
    this.timeoutMs = timeoutMs;
    this.deadline = now + timeoutMs;
    this.context = new (process.getBuiltinModule('node:async_hooks').AsyncResource)('perdure');
  }
}

/** The calls whose functions have returned in one round, and their commit once it is made. */
interface Group {
  calls: Call[];
  commit: Commit | undefined;
}

/**
 * An engine's commits and reads that do not block the event loop, one at a time. The calls that are
 * waiting when the lock arrives share one commit.
 */
export class Background {
  readonly #engine: Engine;
  /** In the order in which they were made. */
  readonly #calls = new Set<Call>();
  /** Those who wait for the state to catch up. */
  #readers: Deferred<void> | undefined;
  #isRunning = false;
  #task: Task<void> | undefined;
  #phase: 'reading' | 'locking' | 'committing' = 'reading';
  #timesOvertaken = 0;

  constructor(engine: Engine) {
    this.#engine = engine;
  }

  /** Set while the state holds a commit that its server has yet to confirm. It rejects if that fails. */
  get unconfirmed(): Promise<void> | undefined {
    return this.#phase === 'committing' && this.#task?.isPaused ? this.#task.result : undefined;
  }

  /** Runs `fn` as a part of a later commit, and gives its result once that is durable. */
  transaction<T>(fn: () => T, { timeout, signal }: WaitOptions, owner: Closing): Promise<T> {
    const { backend, configuration } = this.#engine;
    this.#engine.checkWritable();
    const call = new Call(fn, owner, timeout ?? configuration.lockTimeout, backend.now());
    // A try ends by itself, and no timer may cut it short.
    if (signal || timeout) {
      const what = `the lock of ${backend.location}`;
      const timedOut = () => lockTimeout(what, call.timeoutMs, undefined, 'Raise the timeout.');
      const limits = { signal, timeout: timeout ? timeout + TIMER_GRACE_MS : undefined };
      const ending = (call.wait = new Wait(limits, owner, timedOut)).signal;
      ending.addEventListener('abort', () => this.#giveUp(call, ending.reason));
    }
    this.#calls.add(call);
    this.#start();
    return call.promise as Promise<T>;
  }

  /** Resolves when the state has every commit that had returned when this was called. */
  read(): Promise<void> {
    this.#start();
    return (this.#readers ??= new Deferred()).promise;
  }

  /** Undefined if no call is waiting or unconfirmed. Otherwise it rejects if the unconfirmed commit fails. */
  earlierCalls(): Promise<unknown> | undefined {
    const { unconfirmed } = this;
    if (!unconfirmed && this.#calls.size === 0) return undefined;
    const promises = Array.from(this.#calls, ({ promise }) => promise);
    return Promise.all([unconfirmed, Promise.allSettled(promises)]);
  }

  /** Blocks until no commit is unconfirmed. */
  confirm(): void {
    if (this.#phase === 'committing') this.#task?.finish();
  }

  /** Makes way for a synchronous write. Returns whether calls have lost their place in the lock's queue. */
  makeWay(): boolean {
    this.confirm();
    const isWaiting = this.#phase === 'locking' && this.#task?.isPaused === true;
    if (isWaiting) this.#task?.cancel();
    return isWaiting;
  }

  noteOvertaken(): void {
    this.#timesOvertaken++;
  }

  /** Rejects the calls of a handle that is being closed, unless their functions have run. */
  abandon(owner: Closing, reason: () => Error): void {
    for (const call of this.#calls) if (call.owner === owner) this.#giveUp(call, reason());
  }

  close(): void {
    this.#task?.cancel();
  }

  #take(call: Call): void {
    this.#calls.delete(call);
    call.wait?.end();
  }

  #giveUp(call: Call, reason: unknown): void {
    this.#take(call);
    call.reject(reason);
    if (this.#calls.size === 0 && this.#phase === 'locking') this.#task?.cancel();
  }

  /** In a later turn, so that all the calls of this one are there, and a loop of calls starves no timer. */
  #start(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    afterTurn(() => void this.#runRound());
  }

  async #runRound(): Promise<void> {
    const engine = this.#engine;
    const group: Group = { calls: [], commit: undefined };
    try {
      await (this.#task = new Task(this.#round(group))).result;
      if (group.commit && !engine.isClosed) engine.keepUp(group.commit, true);
    } catch (error) {
      for (const call of group.calls) call.reject(error);
      engine.afterFailure(error, holdingsOf(group.calls));
    }
    engine.warnings.deliver();
    this.#task = undefined;
    this.#isRunning = false;
    if (this.#calls.size > 0 || this.#readers) this.#start();
  }

  *#round(group: Group): Attempts<void> {
    this.#phase = 'locking';
    if (this.#calls.size === 0 || !(yield* this.#lock())) return yield* this.#read();
    this.#phase = 'committing';
    this.#timesOvertaken = 0;
    // Taking the lock has caught up.
    const readers = this.#readers;
    this.#readers = undefined;
    try {
      yield* this.#commit(group);
    } finally {
      readers?.resolve();
    }
  }

  /** Rejects the calls whose time is up, or all of them if the store cannot be written. */
  *#lock(): Attempts<boolean> {
    const { backend } = this.#engine;
    try {
      if (this.#timesOvertaken >= MOST_OVERTAKEN) {
        this.#timesOvertaken = 0;
        return (backend.lock(), true);
      }
      const now = backend.now();
      let end = now + LOCK_WAIT_MS;
      for (const { deadline } of this.#calls) end = Math.min(end, deadline);
      if (yield* backend.lockInBackground(Math.max(end - now, 0))) return true;
      yield* this.#rejectOverdue();
    } catch (error) {
      this.#engine.afterFailure(error, []);
      for (const call of this.#calls) this.#giveUp(call, error);
    }
    return false;
  }

  *#rejectOverdue(): Steps<void> {
    const { backend } = this.#engine;
    const now = backend.now();
    const errors = new Map<number, Error>();
    for (const call of [...this.#calls].filter(({ deadline }) => deadline <= now)) {
      const { timeoutMs } = call;
      errors.set(timeoutMs, errors.get(timeoutMs) ?? (yield* backend.lockTimedOut(timeoutMs)));
      this.#giveUp(call, errors.get(timeoutMs));
    }
  }

  *#read(): Steps<void> {
    const engine = this.#engine;
    const readers = this.#readers;
    this.#phase = 'reading';
    this.#readers = undefined;
    try {
      if (readers && !engine.isClosed) yield* engine.backend.server?.read() ?? [];
    } catch (error) {
      readers?.reject(error);
    } finally {
      readers?.resolve();
    }
  }

  *#commit(group: Group): Steps<void> {
    const runCalls = (draft: Draft) => {
      // The calls that these functions make belong to the next commit.
      for (const call of [...this.#calls]) {
        if (draft.bytes >= GROUP_BYTES) break;
        if (this.#calls.has(call) && this.#run(call, draft)) group.calls.push(call);
      }
    };
    const checkLocks = () => checkHoldings(this.#engine, holdingsOf(group.calls));
    group.commit = yield* this.#engine.commitInBackground(runCalls, checkLocks);
    const resolve = () => group.calls.forEach((call) => call.resolve(call.result));
    const synced = this.#engine.syncer.afterBackgroundWrite();
    if (synced) synced.then(resolve, (error) => group.calls.forEach((call) => call.reject(error)));
    else resolve();
  }

  /** Returns whether the call is a part of the commit. Otherwise it has been rolled back and rejected. */
  #run(call: Call, draft: Draft): boolean {
    this.#take(call);
    try {
      draft.attempt(this.#runChecked, call, draft);
      return true;
    } catch (error) {
      call.reject(error);
      // Not now, since the signal's listeners may write.
      if (call.holdings.length > 0) call.promise.catch(() => signalLostHoldings(call.holdings));
      return false;
    }
  }

  /** Makes the checks of a commit that one call could fail, so that it does not fail the others. */
  readonly #runChecked = (call: Call, draft: Draft): void => {
    call.result = call.context.runInAsyncScope(call.fn);
    checkHoldings(this.#engine, call.holdings);
    this.#engine.attachments.list(draft);
  };
}

function holdingsOf(calls: Call[]): Holding[] {
  const holdings = new Set<Holding>();
  for (const call of calls) for (const holding of call.holdings) holdings.add(holding);
  return [...holdings];
}
