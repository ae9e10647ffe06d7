import { setTimeout as sleep } from 'node:timers/promises';
import { Jitter } from '../core/store/jitter.js';
import { PerdureError } from '../index.js';
import { Attempt, type Handler } from './attempt.js';
import { DeadWorkers } from './dead-workers.js';
import { JobWaiter } from './job-waiter.js';
import type { Jobs } from './jobs.js';
import type { WorkOptions } from './options.js';
import { Prefetch } from './prefetch.js';
import { type QueuePolicy, Recorder } from './recorder.js';
import { throwIfFatal, type WriteRetrier } from './write-retrier.js';

/** How often a worker checks for dead workers. It takes two checks to find one. */
const MONITOR_EVERY_MS = 250;
/** A prefetched job is given back if it has not started after this long. */
const MAX_PREFETCHED_MS = 400;
/**
 * The longest that a job which must run alone waits for the worker's other jobs, or they for it.
 * There is a limit because any of them may hang.
 */
const MAX_ALONE_MS = 5000;

/** What all the workers of one call of `work` have in common. */
export interface WorkerConfig extends WorkOptions {
  jobs: Jobs;
  policy: QueuePolicy;
  handler: Handler;
  retrier: WriteRetrier;
}

/** Claims and runs jobs under one name, for as long as it holds the lock of that name. */
export class Worker {
  readonly #name: string;
  readonly #config: WorkerConfig;
  readonly #jobs: Jobs;
  readonly #concurrency: number;
  readonly #recorder: Recorder;
  readonly #deadWorkers: DeadWorkers;
  readonly #waiter: JobWaiter;
  readonly #jitter = new Jitter();
  readonly #prefetch = new Prefetch();
  /** Aborted when no more jobs are to be started. */
  readonly #stopping = new AbortController();
  /** Claimed, and not yet started. */
  #ready: Attempt[] = [];
  readonly #running = new Set<Attempt>();
  /** The running job that has to run alone, if there is one. */
  #soloAttempt: Attempt | undefined;
  /**
   * Whether other workers had active jobs. Updated at a claim, but only while commits are slow
   * enough for prefetching.
   */
  #hasOtherWorkers = false;
  /** How many commits of outcomes and of returned jobs are under way. */
  #pendingCommits = 0;
  #failure: { error: unknown } | undefined;
  #wake = () => {};

  constructor(name: string, config: WorkerConfig) {
    const { jobs, policy, retrier, concurrency = 1, until } = config;
    this.#name = name;
    this.#config = config;
    this.#jobs = jobs;
    this.#concurrency = concurrency;
    this.#recorder = new Recorder(jobs, policy, retrier);
    this.#deadWorkers = new DeadWorkers(jobs, name);
    this.#waiter = new JobWaiter(jobs, {
      signal: this.#stopping.signal,
      canClaim: () => this.#nextJob([]) !== undefined,
      onEmpty: until === 'empty' ? this.stop : undefined,
    });
  }

  /**
   * Resolves when the worker has stopped and all its outcomes are committed. The result is the
   * failure that stopped it, if any.
   */
  async run(): Promise<{ error: unknown } | undefined> {
    const finished = new AbortController();
    // A dead worker's jobs are the oldest, so they are taken back before the first claim.
    await this.#checkClaims().catch(this.#fail);
    await this.#jobs.store.refreshAsync().catch(throwIfFatal).catch(this.#fail);
    const monitoring = this.#keepMonitoring(finished.signal).catch(this.#fail);
    await this.#keepClaiming().catch(this.#fail);
    this.#giveBack(this.#ready.splice(0));
    while (this.#running.size > 0 || this.#pendingCommits > 0) await this.#nextChange();
    finished.abort();
    await monitoring;
    return this.#failure;
  }

  /** Starts no more jobs, and lets the running ones finish. */
  readonly stop = (): void => {
    this.#stopping.abort();
    this.#wake();
  };

  /** Stops, and gives up the running jobs. Others take them back once the lock is free. */
  abandon(reason: Error): void {
    this.stop();
    for (const attempt of this.#running) attempt.lose(reason);
  }

  readonly #fail = (error: unknown): void => {
    this.#failure ??= { error };
    // `PERDURE_INVALID` means a mistake in the option `backoff`. The store still works, so the
    // running jobs may finish.
    if (error instanceof PerdureError && error.code !== 'PERDURE_INVALID') this.abandon(error);
    else this.stop();
  };

  get #isStopping(): boolean {
    return this.#stopping.signal.aborted;
  }

  #nextChange(): Promise<void> {
    return new Promise((resolve) => (this.#wake = resolve));
  }

  /**
   * A job that ends requests its commit and wakes this loop in the same turn, so that its
   * completion and the next claim share one commit. After a claim that found too few jobs, the loop
   * waits without the lock.
   */
  async #keepClaiming(): Promise<void> {
    for (let mayHaveJobs = false; !this.#isStopping;) {
      if (this.#freeSlots() <= 0) await this.#nextChange();
      else if (mayHaveJobs || (await this.#waiter.wait(this.#jitter.nextPauseMs())))
        mayHaveJobs = await this.#claim();
    }
  }

  /**
   * How many more jobs it may claim. A queue's only worker does not prefetch, so that each job sees
   * the results of those before it.
   */
  #freeSlots(): number {
    const { prefetch = true } = this.#config;
    const jobsAhead = prefetch && this.#hasOtherWorkers ? this.#prefetch.jobsAhead : 0;
    return this.#concurrency * (1 + jobsAhead) - this.#running.size - this.#ready.length;
  }

  /** Claims jobs and starts them. Returns whether it filled every free slot. */
  async #claim(): Promise<boolean> {
    const { store } = this.#jobs;
    const isOnlyCommit = this.#pendingCommits === 0;
    // Stopping aborts the claim only if no other commit is pending, since the worker must wait for
    // those anyway.
    const options = isOnlyCommit ? { signal: this.#stopping.signal } : undefined;
    const start = performance.now();
    const claiming = () => store.transactionAsync(() => this.#claimNow(), options);
    const { claimed, isFull } = await this.#config.retrier.run(claiming).catch((error) => {
      if (error !== this.#stopping.signal.reason) throw error;
      return { claimed: [], isFull: false };
    });
    const tookMs = performance.now() - start;
    this.#prefetch.noteCommit(tookMs);
    if (claimed.length > 0) this.#jitter.noteHit();
    else if (isOnlyCommit) this.#jitter.noteMiss(tookMs);
    for (const attempt of claimed) this.#ready.push(attempt);
    this.#startJobs();
    return isFull;
  }

  #claimNow(): { claimed: Attempt[]; isFull: boolean } {
    const claimed: Attempt[] = [];
    if (this.#prefetch.jobsAhead > 0)
      this.#hasOtherWorkers = [...this.#jobs.claims.values()].some((name) => name !== this.#name);
    for (const freeSlots = this.#freeSlots(); claimed.length < freeSlots && !this.#isStopping;) {
      const id = this.#nextJob(claimed);
      if (id === undefined) return { claimed, isFull: false };
      claimed.push(new Attempt(this.#jobs, id, this.#name));
      this.#jobs.claim(id, this.#name);
    }
    return { claimed, isFull: true };
  }

  /**
   * The oldest job that can start. Undefined if starting it would make a job that must run alone
   * overlap with another of this worker's jobs.
   */
  #nextJob(claimed: Attempt[]): number | undefined {
    const id = this.#jobs.next();
    if (id === undefined || this.#running.size + this.#ready.length + claimed.length === 0)
      return id;
    const isRecent = ({ claimedAt }: Attempt) => performance.now() - claimedAt < MAX_ALONE_MS;
    if (!this.#jobs.get(id).runsAlone) {
      const isKeptOut =
        claimed[0]?.runsAlone || (this.#soloAttempt !== undefined && isRecent(this.#soloAttempt));
      return isKeptOut ? undefined : id;
    }
    const isBusy =
      claimed.length + this.#ready.length > 0 || this.#running.size >= this.#concurrency;
    return isBusy || [...this.#running].some(isRecent) ? undefined : id;
  }

  #startJobs(): void {
    while (this.#running.size < this.#concurrency && !this.#isStopping) {
      const attempt = this.#ready.shift();
      if (!attempt) return;
      void this.#perform(attempt);
    }
  }

  async #perform(attempt: Attempt): Promise<void> {
    const { handler, policy } = this.#config;
    const start = performance.now();
    this.#running.add(attempt);
    if (attempt.runsAlone) this.#soloAttempt = attempt;
    const outcome = await attempt.run(handler, policy.timeout);
    if (this.#soloAttempt === attempt) this.#soloAttempt = undefined;
    this.#running.delete(attempt);
    this.#prefetch.noteJob(performance.now() - start);
    this.#track(this.#recorder.record(attempt, outcome));
    this.#startJobs();
    this.#wake();
  }

  #track(commit: Promise<unknown>): void {
    const end = () => {
      if (--this.#pendingCommits === 0 && this.#isStopping) this.#wake();
    };
    this.#pendingCommits++;
    commit.then(end, (error) => (this.#fail(error), end()));
  }

  /** Returns claimed jobs to the queue. They have not started, so no attempt is counted. */
  #giveBack(attempts: Attempt[]): void {
    for (const attempt of attempts)
      this.#track(this.#recorder.ifClaimed(attempt, () => this.#jobs.release(attempt.id)));
  }

  async #keepMonitoring(finished: AbortSignal): Promise<void> {
    const pause = () => sleep(MONITOR_EVERY_MS, true, { signal: finished }).catch(() => false);
    while (await pause()) {
      const [oldest] = this.#ready;
      if (oldest && performance.now() - oldest.claimedAt > MAX_PREFETCHED_MS) {
        this.#prefetch.forgetJobs();
        this.#giveBack(this.#ready.splice(0));
      }
      if (!this.#waiter.isQueueIdle || this.#running.size > 0) await this.#checkClaims();
    }
  }

  /** Notices the jobs that this worker has lost, and takes back those of dead workers. */
  async #checkClaims(): Promise<void> {
    const { jobs, policy } = this.#config;
    const { signal } = this.#stopping;
    try {
      await jobs.store.refreshAsync();
      for (const attempt of this.#running) if (!attempt.isClaimed) attempt.lose();
      this.#ready = this.#ready.filter((attempt) => attempt.isClaimed);
      const dead = await this.#deadWorkers.find();
      const takeBack = () => dead.forEach((worker) => jobs.takeBack(worker, policy.attempts));
      if (dead.length > 0) await jobs.store.transactionAsync(takeBack, { signal });
    } catch (error) {
      // The next check tries again.
      throwIfFatal(error);
    }
  }
}
