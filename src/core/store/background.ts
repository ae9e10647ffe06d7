import { Deferred } from '../../storage/async/deferred.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import type { Draft } from '../live/draft.js';
import { checkHoldings, type Holding, signalLostHoldings } from '../live/holdings.js';
import { afterRun } from '../live/run.js';
import { afterTurn } from '../../storage/async/turn.js';
import { type PollingSteps, blocking, type Steps, Task } from '../../storage/async/steps.js';
import { Call } from './async-call.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import type { WaitOptions } from '../../options.js';
import { CallResolver } from './call-resolver.js';
import type { Closing } from './wait.js';

interface BackgroundEngine extends EngineCore {
  readonly attachments: { list(draft: Draft): boolean };
  readonly syncer: { afterBackgroundWrite(): Promise<void> | undefined };
  commitInBackground(
    change: (draft: Draft) => void,
    holdings: () => Holding[],
  ): Steps<CommitSummary>;
  keepUp(commit: CommitSummary, isInBackground: boolean): void;
  afterFailure(error: unknown, holdings: Holding[]): void;
}

/** One wait for the lock. Between two, a server's connection is free for other work. */
const LOCK_WAIT_MS = 500;
/** A commit takes no further call once it has this size. */
const GROUP_BYTES = 16 << 20;
/** Synchronous writes go first. After so many in a row, the next wait for the lock blocks as they do. */
const MOST_OVERTAKEN = 2;

/** The calls whose functions have returned in one round, and their commit once it is made. */
interface Group {
  calls: Call[];
  commit: CommitSummary | undefined;
}

/**
 * An engine's commits and reads that do not block the event loop, one at a time. The calls that are
 * waiting when the lock arrives share one commit.
 */
export class Background {
  readonly #engine: BackgroundEngine;
  /** In the order in which they were made. Some may have been given up, but not the last. */
  #calls: Call[] = [];
  #ending: Deferred<void> | undefined;
  /** Those who wait for the state to catch up. */
  #readers: Deferred<void> | undefined;
  #isRunning = false;
  #task: Task<void> | undefined;
  #phase: 'reading' | 'locking' | 'committing' = 'reading';
  #lockWaitEnds = 0;
  #timesOvertaken = 0;
  readonly #settler = new CallResolver(() => this.#calls.length > 0);

  constructor(engine: BackgroundEngine) {
    this.#engine = engine;
  }

  /** Set while the state holds a commit that its server has yet to confirm. It rejects if that fails. */
  get unconfirmed(): Promise<void> | undefined {
    return this.#phase === 'committing' && this.#task?.isPaused ? this.#task.result : undefined;
  }

  /** Runs `fn` as a part of a later commit, and gives its result once that is durable. */
  transaction<T>(fn: () => T, name: string, options: WaitOptions | undefined, owner: Closing) {
    const engine = this.#engine;
    engine.checkWritable();
    const call = new Call(fn, name, owner, options?.timeout ?? engine.configuration.lockTimeout);
    if (options) this.#limit(call, options);
    this.#calls.push(call);
    this.#start();
    return call.promise as Promise<T>;
  }

  /** Resolves when the state has every commit that had returned when this was called. */
  read(): Promise<void> {
    this.#start();
    return (this.#readers ??= new Deferred()).promise;
  }

  /**
   * Resolves when the calls that are waiting now have been committed or given up, and rejects if the commit
   * that is unconfirmed now fails. Undefined if there are none.
   */
  earlierCalls(): Promise<void> | undefined {
    const { unconfirmed } = this;
    const calls = [...this.#calls];
    if (!unconfirmed && calls.length === 0) return undefined;
    return (async () => {
      await unconfirmed;
      while (calls.some(({ isWaiting }) => isWaiting)) await this.#roundEnd();
      if (this.unconfirmed) await this.#roundEnd();
    })();
  }

  /** Blocks until no commit is unconfirmed. */
  confirm(): void {
    if (this.#phase === 'committing') this.#task?.finish();
  }

  /** Makes way for a synchronous write. Returns whether calls have lost their place in the lock's queue. */
  makeWay(): boolean {
    this.confirm();
    return this.#stopLocking();
  }

  noteOvertaken(): void {
    this.#timesOvertaken++;
  }

  /** Rejects the calls of a handle that is being closed, unless their functions have run. */
  abandon(owner: Closing, reason: () => Error): void {
    for (const call of [...this.#calls]) if (call.owner === owner) this.#giveUp(call, reason());
  }

  close(): void {
    this.#task?.cancel();
  }

  #limit(call: Call, { timeout = Infinity, signal }: WaitOptions): void {
    const { backend } = this.#engine;
    if (signal) call.onAbort(signal, () => this.#giveUp(call, signal.reason));
    if (timeout === Infinity) return;
    call.deadline = backend.now() + timeout;
    call.onLongOverdue(() => {
      const cure = 'Check the connection, or raise the timeout.';
      this.#giveUp(call, lockTimeout(`the lock of ${backend.location}`, timeout, undefined, cure));
    });
    // The wait that is under way would end too late for it. A server's cannot be cut short.
    if (call.deadline < this.#lockWaitEnds && !backend.server) this.#stopLocking();
  }

  /** Returns whether a wait for the lock was under way. */
  #stopLocking(): boolean {
    const isWaiting = this.#phase === 'locking' && this.#task?.isPaused === true;
    if (isWaiting) this.#task?.cancel();
    return isWaiting;
  }

  #giveUp(call: Call, reason: unknown): void {
    if (!call.isWaiting) return;
    call.stopWaiting();
    call.reject(reason);
    while (this.#calls.at(-1)?.isWaiting === false) this.#calls.pop();
    if (this.#calls.length > 0) return;
    this.#timesOvertaken = 0;
    this.#stopLocking();
  }

  #roundEnd(): Promise<void> {
    return (this.#ending ??= new Deferred()).promise;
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
    this.#ending?.resolve();
    this.#ending = undefined;
    if (this.#calls.length > 0 || this.#readers) this.#start();
  }

  *#round(group: Group): PollingSteps<void> {
    this.#phase = 'locking';
    if (this.#calls.length === 0 || !(yield* this.#lock())) return yield* this.#read();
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
  *#lock(): PollingSteps<boolean> {
    const { backend } = this.#engine;
    try {
      const now = backend.now();
      let end = now + LOCK_WAIT_MS;
      this.#calls = this.#calls.filter(({ isWaiting }) => isWaiting);
      for (const call of this.#calls) {
        call.deadline = Math.min(call.deadline, now + call.timeoutMs);
        end = Math.min(end, call.deadline);
      }
      const attempts = backend.lockInBackground(Math.max((this.#lockWaitEnds = end) - now, 0));
      const mustBlock = this.#timesOvertaken >= MOST_OVERTAKEN;
      if (mustBlock) this.#timesOvertaken = 0;
      if (mustBlock ? blocking(attempts) : yield* attempts) return true;
      yield* this.#rejectOverdue();
    } catch (error) {
      this.#engine.afterFailure(error, []);
      for (const call of [...this.#calls]) this.#giveUp(call, error);
    }
    return false;
  }

  *#rejectOverdue(): Steps<void> {
    const { backend } = this.#engine;
    const now = backend.now();
    const errors = new Map<number, Error>();
    for (const call of this.#calls.filter(({ deadline }) => deadline <= now)) {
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
        // On a full disk only removals are written, and must not fail with the calls beside them.
        if (draft.bytes >= (this.#engine.backend.space?.isShort ? 1 : GROUP_BYTES)) break;
        if (call.isWaiting && this.#run(call, draft)) group.calls.push(call);
      }
      this.#calls = this.#calls.filter(({ isWaiting }) => isWaiting);
    };
    const start = performance.now();
    group.commit = yield* this.#engine.commitInBackground(runCalls, () => holdingsOf(group.calls));
    const synced = this.#engine.syncer.afterBackgroundWrite();
    // A server has synced already, and there a second commit would cost two more round trips.
    const workMs = this.#engine.backend.server ? 0 : performance.now() - start;
    this.#settler.resolveWhenDurable(group.calls, synced, workMs);
  }

  /** Returns whether the call is a part of the commit. Otherwise it has been rolled back and rejected. */
  #run(call: Call, draft: Draft): boolean {
    call.stopWaiting();
    try {
      draft.runOrUndo(this.#runChecked, call, draft);
      return true;
    } catch (error) {
      call.reject(error);
      // Not now, since the signal's listeners may write.
      if (call.holdings.length > 0) afterRun(() => signalLostHoldings(call.holdings));
      return false;
    }
  }

  /** Makes the checks of a commit that one call could fail, so that it does not fail the others. */
  readonly #runChecked = (call: Call, draft: Draft): void => {
    call.run();
    checkHoldings(this.#engine, call.holdings);
    this.#engine.attachments.list(draft);
  };
}

function holdingsOf(calls: Call[]): Holding[] {
  const holdings = new Set<Holding>();
  for (const call of calls) for (const holding of call.holdings) holdings.add(holding);
  return [...holdings];
}
