import { setTimeout as sleep } from 'node:timers/promises';
import { PerdureError } from '../index.js';
import { Stagger } from '../core/store/jitter.js';
import { Attempt, type Handler } from './attempt.js';
import { DeadWorkers } from './dead-workers.js';
import { JobWaiter } from './job-waiter.js';
import type { Jobs } from './jobs.js';
import type { WorkOptions } from './options.js';
import { type Persistence, throwIfFatal } from './write-retrier.js';
import { Prefetch } from './prefetch.js';
import { type Policy, Recorder } from './recorder.js';

/** How often a worker looks for dead workers. It takes two looks to find one. */
const LOOK_EVERY_MS = 250;
/** A job that was claimed ahead goes back if it could not start for so long. */
const AHEAD_MS = 400;
/** A job that runs alone keeps others out of its worker for so long at most, since either may hang. */
const ALONE_MS = 5000;

/** What all the workers of one call of `work` have in common. */
export interface Assignment extends WorkOptions {
  jobs: Jobs;
  policy: Policy;
  handler: Handler;
  persistence: Persistence;
}

/** Claims and runs jobs under one name, for as long as it holds the lock of that name. */
export class Worker {
  readonly #name: string;
  readonly #assignment: Assignment;
  readonly #jobs: Jobs;
  readonly #concurrency: number;
  readonly #recorder: Recorder;
  readonly #deadWorkers: DeadWorkers;
  readonly #waiter: JobWaiter;
  readonly #stagger = new Stagger();
  readonly #prefetch = new Prefetch();
  /** Aborted when no more jobs are to be started. */
  readonly #stopping = new AbortController();
  /** Claimed, and not yet started. */
  #ready: Attempt[] = [];
  readonly #running = new Set<Attempt>();
  /** The running job that has to run alone, if there is one. */
  #loner: Attempt | undefined;
  /** Whether other workers had jobs at the last claim that was slow. */
  #hasColleagues = false;
  /** How many commits are under way beside the claims. */
  #commits = 0;
  #failure: { error: unknown } | undefined;
  #wake = () => {};

  constructor(name: string, assignment: Assignment) {
    const { jobs, policy, persistence, concurrency = 1, until } = assignment;
    this.#name = name;
    this.#assignment = assignment;
    this.#jobs = jobs;
    this.#concurrency = concurrency;
    this.#recorder = new Recorder(jobs, policy, persistence);
    this.#deadWorkers = new DeadWorkers(jobs, name);
    this.#waiter = new JobWaiter(jobs, {
      signal: this.#stopping.signal,
      canClaim: () => this.#nextJob([]) !== undefined,
      onEmpty: until === 'empty' ? this.stop : undefined,
    });
  }

  /** Resolves when it has stopped, and all its outcomes are recorded. Gives what stopped it, if that was a failure. */
  async run(): Promise<{ error: unknown } | undefined> {
    const over = new AbortController();
    // A dead worker's jobs are the oldest, so they are taken back before the first claim.
    await this.#lookAround().catch(this.#fail);
    await this.#jobs.store.refreshAsync().catch(throwIfFatal).catch(this.#fail);
    const looking = this.#keepLooking(over.signal).catch(this.#fail);
    await this.#keepClaiming().catch(this.#fail);
    this.#giveBack(this.#ready.splice(0));
    while (this.#running.size > 0 || this.#commits > 0) await this.#nextChange();
    over.abort();
    await looking;
    return this.#failure;
  }

  /** Lets the running jobs finish. */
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
    // After a mistake in the option backoff, the store can still record the running jobs.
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
   * A job that ends asks for its commit and wakes this loop in the same turn, so that its completion and
   * the next claim share one commit. After a claim that found too few jobs, it waits without the lock.
   */
  async #keepClaiming(): Promise<void> {
    for (let mayHaveJobs = false; !this.#isStopping;) {
      if (this.#room() <= 0) await this.#nextChange();
      else if (mayHaveJobs || (await this.#waiter.wait(this.#stagger.nextPauseMs())))
        mayHaveJobs = await this.#claim();
    }
  }

  /** Alone, a worker claims nothing ahead, so that each job sees the results of those before it. */
  #room(): number {
    const { prefetch = true } = this.#assignment;
    const jobsAhead = prefetch && this.#hasColleagues ? this.#prefetch.jobsAhead : 0;
    return this.#concurrency * (1 + jobsAhead) - this.#running.size - this.#ready.length;
  }

  /** Returns whether it found all the jobs that it had room for. */
  async #claim(): Promise<boolean> {
    const { store } = this.#jobs;
    const isAlone = this.#commits === 0;
    // Other commits have to be waited for in any case.
    const options = isAlone ? { signal: this.#stopping.signal } : undefined;
    const start = performance.now();
    const claiming = () => store.transactionAsync(() => this.#claimNow(), options);
    const { claimed, isFull } = await this.#assignment.persistence.run(claiming).catch((error) => {
      if (error !== this.#stopping.signal.reason) throw error;
      return { claimed: [], isFull: false };
    });
    const tookMs = performance.now() - start;
    this.#prefetch.noteCommit(tookMs);
    if (claimed.length > 0) this.#stagger.noteHit();
    else if (isAlone) this.#stagger.noteMiss(tookMs);
    for (const attempt of claimed) this.#ready.push(attempt);
    this.#startJobs();
    return isFull;
  }

  #claimNow(): { claimed: Attempt[]; isFull: boolean } {
    const claimed: Attempt[] = [];
    if (this.#prefetch.jobsAhead > 0)
      this.#hasColleagues = [...this.#jobs.claims.values()].some((name) => name !== this.#name);
    for (const room = this.#room(); claimed.length < room && !this.#isStopping;) {
      const id = this.#nextJob(claimed);
      if (id === undefined) return { claimed, isFull: false };
      claimed.push(new Attempt(this.#jobs, id, this.#name));
      this.#jobs.claim(id, this.#name);
    }
    return { claimed, isFull: true };
  }

  /** The oldest job that can start, unless it or one of this worker's has to run alone. */
  #nextJob(claimed: Attempt[]): number | undefined {
    const id = this.#jobs.next();
    if (id === undefined || this.#running.size + this.#ready.length + claimed.length === 0)
      return id;
    const isRecent = ({ claimedAt }: Attempt) => performance.now() - claimedAt < ALONE_MS;
    if (!this.#jobs.get(id).runsAlone) {
      const isKeptOut =
        claimed[0]?.runsAlone || (this.#loner !== undefined && isRecent(this.#loner));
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
    const { handler, policy } = this.#assignment;
    const start = performance.now();
    this.#running.add(attempt);
    if (attempt.runsAlone) this.#loner = attempt;
    const outcome = await attempt.run(handler, policy.timeout);
    if (this.#loner === attempt) this.#loner = undefined;
    this.#running.delete(attempt);
    this.#prefetch.noteJob(performance.now() - start);
    this.#track(this.#recorder.record(attempt, outcome));
    this.#startJobs();
    this.#wake();
  }

  #track(commit: Promise<unknown>): void {
    const end = () => {
      if (--this.#commits === 0 && this.#isStopping) this.#wake();
    };
    this.#commits++;
    commit.then(end, (error) => (this.#fail(error), end()));
  }

  /** These have not been started, so they have used no attempt. */
  #giveBack(attempts: Attempt[]): void {
    for (const attempt of attempts)
      this.#track(this.#recorder.ifClaimed(attempt, () => this.#jobs.release(attempt.id)));
  }

  async #keepLooking(over: AbortSignal): Promise<void> {
    const pause = () => sleep(LOOK_EVERY_MS, true, { signal: over }).catch(() => false);
    while (await pause()) {
      const [oldest] = this.#ready;
      if (oldest && performance.now() - oldest.claimedAt > AHEAD_MS) {
        this.#prefetch.forgetJobs();
        this.#giveBack(this.#ready.splice(0));
      }
      if (!this.#waiter.isQueueIdle || this.#running.size > 0) await this.#lookAround();
    }
  }

  /** Notices the jobs that this worker has lost, and takes back those of dead workers. */
  async #lookAround(): Promise<void> {
    const { jobs, policy } = this.#assignment;
    const { signal } = this.#stopping;
    try {
      await jobs.store.refreshAsync();
      for (const attempt of this.#running) if (!attempt.isClaimed) attempt.lose();
      this.#ready = this.#ready.filter((attempt) => attempt.isClaimed);
      const dead = await this.#deadWorkers.find();
      const takeBack = () => dead.forEach((worker) => jobs.takeBack(worker, policy.attempts));
      if (dead.length > 0) await jobs.store.transactionAsync(takeBack, { signal });
    } catch (error) {
      // The next look tries again.
      throwIfFatal(error);
    }
  }
}
