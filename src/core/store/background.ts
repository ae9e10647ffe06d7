import type { WaitOptions } from '../../options.js';
import { Deferred } from '../../storage/async/deferred.js';
import { blocking, type PollingSteps, type Steps, Task } from '../../storage/async/steps.js';
import { afterTurn } from '../../storage/async/turn.js';
import { lockTimeout } from '../../storage/disk/lock.js';
import type { Draft } from '../live/draft.js';
import { checkHoldings, type Holding, signalLostHoldings } from '../live/holdings.js';
import { afterRun } from '../live/run.js';
import { AsyncCall } from './async-call.js';
import { CallResolver } from './call-resolver.js';
import type { CommitSummary, EngineCore } from './engine-core.js';
import type { Closable } from './wait.js';

interface BackgroundEngine extends EngineCore {
  readonly attachments: { addReferences(draft: Draft): boolean };
  readonly syncer: { afterBackgroundWrite(): Promise<void> | undefined };
  commitInBackground(
    change: (draft: Draft) => void,
    holdings: () => Holding[],
  ): Steps<CommitSummary>;
  afterCommit(commit: CommitSummary, isInBackground: boolean): void;
  afterFailure(error: unknown, holdings: Holding[]): void;
}

/** The longest single wait for the lock. Between two waits, a server's connection is free for other work. */
const LOCK_WAIT_MS = 500;
/** No more calls join a commit once it has this size. */
const MAX_GROUP_BYTES = 16 << 20;
/**
 * Synchronous writes go ahead of waiting calls. After this many in a row, the next wait for the
 * lock blocks the thread, so that the calls are not starved.
 */
const MAX_TIMES_OVERTAKEN = 2;

/** The calls that share one commit, and that commit once it is made. */
interface CallGroup {
  calls: AsyncCall[];
  commit: CommitSummary | undefined;
}

/**
 * Runs `transactionAsync` and `refreshAsync` without blocking the event loop. It works in rounds,
 * one at a time. A round takes the lock and runs all waiting calls as one commit, or, if there are
 * none, only reads.
 */
export class Background {
  readonly #engine: BackgroundEngine;
  /**
   * The waiting calls, oldest first. It may still hold calls that were given up, but its last call
   * is always waiting.
   */
  #calls: AsyncCall[] = [];
  #roundEnded: Deferred<void> | undefined;
  /** The promise that the callers of `read` share. */
  #readers: Deferred<void> | undefined;
  #isRunning = false;
  #task: Task<void> | undefined;
  #phase: 'reading' | 'locking' | 'committing' = 'reading';
  #lockWaitEndsAt = 0;
  #timesOvertaken = 0;
  readonly #resolver = new CallResolver(() => this.#calls.length > 0);

  constructor(engine: BackgroundEngine) {
    this.#engine = engine;
  }

  /**
   * Defined while the state holds a commit that the server has not confirmed yet. Rejects if the
   * commit fails.
   */
  get unconfirmed(): Promise<void> | undefined {
    return this.#phase === 'committing' && this.#task?.isPaused ? this.#task.result : undefined;
  }

  /** Runs `fn` as a part of a later commit. Resolves to its result once that commit is durable. */
  transaction<T>(fn: () => T, name: string, options: WaitOptions | undefined, owner: Closable) {
    const engine = this.#engine;
    engine.checkWritable();
    const call = new AsyncCall(
      fn,
      name,
      owner,
      options?.timeout ?? engine.configuration.lockTimeout,
    );
    if (options) this.#applyWaitOptions(call, options);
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
   * Resolves when the calls that are waiting now have been committed or given up. Rejects if a
   * commit that is unconfirmed now goes on to fail. Undefined if there is nothing to wait for.
   */
  earlierCalls(): Promise<void> | undefined {
    const { unconfirmed } = this;
    const calls = [...this.#calls];
    if (!unconfirmed && calls.length === 0) return undefined;
    return (async () => {
      await unconfirmed;
      while (calls.some(({ isWaiting }) => isWaiting)) await this.#nextRoundEnd();
      if (this.unconfirmed) await this.#nextRoundEnd();
    })();
  }

  /** Blocks until no commit is unconfirmed. */
  confirm(): void {
    if (this.#phase === 'committing') this.#task?.finish();
  }

  /** Called before a synchronous write takes the lock. Returns whether that cancelled a wait for the lock. */
  yieldToSyncWrite(): boolean {
    this.confirm();
    return this.#stopLocking();
  }

  /** Called when a synchronous write has got the lock ahead of waiting calls. */
  noteOvertaken(): void {
    this.#timesOvertaken++;
  }

  /** Rejects the calls of a `Store` that is being closed, unless their functions have run. */
  abandon(owner: Closable, reason: () => Error): void {
    for (const call of [...this.#calls]) if (call.owner === owner) this.#giveUp(call, reason());
  }

  close(): void {
    this.#task?.cancel();
  }

  #applyWaitOptions(call: AsyncCall, { timeout = Infinity, signal }: WaitOptions): void {
    const { backend } = this.#engine;
    if (signal) call.onAbort(signal, () => this.#giveUp(call, signal.reason));
    if (timeout === Infinity) return;
    call.deadline = backend.now() + timeout;
    call.onLongOverdue(() => {
      const cure = 'Check the connection, or raise the timeout.';
      this.#giveUp(call, lockTimeout(`the lock of ${backend.location}`, timeout, undefined, cure));
    });
    // Restart a wait for the lock that would outlast this call's deadline. A server's wait cannot
    // be cut short.
    if (call.deadline < this.#lockWaitEndsAt && !backend.server) this.#stopLocking();
  }

  /** Cancels the wait for the lock. Returns whether there was one. */
  #stopLocking(): boolean {
    const isWaiting = this.#phase === 'locking' && this.#task?.isPaused === true;
    if (isWaiting) this.#task?.cancel();
    return isWaiting;
  }

  #giveUp(call: AsyncCall, reason: unknown): void {
    if (!call.isWaiting) return;
    call.stopWaiting();
    call.reject(reason);
    while (this.#calls.at(-1)?.isWaiting === false) this.#calls.pop();
    if (this.#calls.length > 0) return;
    this.#timesOvertaken = 0;
    this.#stopLocking();
  }

  #nextRoundEnd(): Promise<void> {
    return (this.#roundEnded ??= new Deferred()).promise;
  }

  /**
   * Starts a round in the next turn, so that it includes all calls of this turn, and a loop of
   * calls starves no timer.
   */
  #start(): void {
    if (this.#isRunning) return;
    this.#isRunning = true;
    afterTurn(() => void this.#runRound());
  }

  async #runRound(): Promise<void> {
    const engine = this.#engine;
    const group: CallGroup = { calls: [], commit: undefined };
    try {
      await (this.#task = new Task(this.#round(group))).result;
      if (group.commit && !engine.isClosed) engine.afterCommit(group.commit, true);
    } catch (error) {
      for (const call of group.calls) call.reject(error);
      engine.afterFailure(error, holdingsOf(group.calls));
    }
    engine.warnings.deliver();
    this.#task = undefined;
    this.#isRunning = false;
    this.#roundEnded?.resolve();
    this.#roundEnded = undefined;
    if (this.#calls.length > 0 || this.#readers) this.#start();
  }

  *#round(group: CallGroup): PollingSteps<void> {
    this.#phase = 'locking';
    if (this.#calls.length === 0 || !(yield* this.#lock())) return yield* this.#read();
    this.#phase = 'committing';
    this.#timesOvertaken = 0;
    // Taking the lock has read the latest commits, so the readers need no read of their own.
    const readers = this.#readers;
    this.#readers = undefined;
    try {
      yield* this.#commit(group);
    } finally {
      readers?.resolve();
    }
  }

  /**
   * Waits once for the lock, and returns whether it got it. If not, it rejects the calls that have
   * timed out, or all calls if the store cannot be written.
   */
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
      const lockSteps = backend.lockInBackground(Math.max((this.#lockWaitEndsAt = end) - now, 0));
      const mustBlock = this.#timesOvertaken >= MAX_TIMES_OVERTAKEN;
      if (mustBlock) this.#timesOvertaken = 0;
      if (mustBlock ? blocking(lockSteps) : yield* lockSteps) return true;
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

  *#commit(group: CallGroup): Steps<void> {
    const runCalls = (draft: Draft) => {
      // The calls that these functions make belong to the next commit.
      for (const call of [...this.#calls]) {
        // On a full disk only removals succeed. Each call then gets its own commit, so that a
        // removal does not fail with the calls beside it.
        if (draft.bytes >= (this.#engine.backend.space?.isShort ? 1 : MAX_GROUP_BYTES)) break;
        if (call.isWaiting && this.#run(call, draft)) group.calls.push(call);
      }
      this.#calls = this.#calls.filter(({ isWaiting }) => isWaiting);
    };
    const start = performance.now();
    group.commit = yield* this.#engine.commitInBackground(runCalls, () => holdingsOf(group.calls));
    const synced = this.#engine.syncer.afterBackgroundWrite();
    // A `workMs` of 0 keeps `CallResolver` from splitting the group. A server has synced already,
    // and a second commit would cost two more round trips.
    const workMs = this.#engine.backend.server ? 0 : performance.now() - start;
    this.#resolver.resolveWhenDurable(group.calls, synced, workMs);
  }

  /** Returns whether the call is a part of the commit. Otherwise it has been rolled back and rejected. */
  #run(call: AsyncCall, draft: Draft): boolean {
    call.stopWaiting();
    try {
      draft.runOrUndo(this.#runChecked, call, draft);
      return true;
    } catch (error) {
      call.reject(error);
      // Signal lost locks only after this commit, since the signal's listeners may write.
      if (call.holdings.length > 0) afterRun(() => signalLostHoldings(call.holdings));
      return false;
    }
  }

  /** Runs a call and then the commit's checks, so that a call which fails them is rolled back alone. */
  readonly #runChecked = (call: AsyncCall, draft: Draft): void => {
    call.run();
    checkHoldings(this.#engine, call.holdings);
    this.#engine.attachments.addReferences(draft);
  };
}

function holdingsOf(calls: AsyncCall[]): Holding[] {
  const holdings = new Set<Holding>();
  for (const call of calls) for (const holding of call.holdings) holdings.add(holding);
  return [...holdings];
}
