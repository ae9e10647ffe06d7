import { type Failure, isRefusal } from './protocol.js';

/** The pause between attempts in the background is as long as the outage has been, within these limits. */
const SHORTEST_PAUSE_MS = 200;
const LONGEST_PAUSE_MS = 2000;
/** Logins that are refused fill the server's log, and may get an account locked. */
const LONGEST_REFUSED_PAUSE_MS = 15_000;
/** While the server is down, a call waits at most so long for an attempt to connect. */
const GRACE_MS = 1000;
/** After a failed attempt, calls start no other for this many times as long as it took. */
const BACKOFF_FACTOR = 4;
/** After so many refusals, calls try to log in only once a second, unless there is a new password. */
const FREE_REFUSALS = 5;
const REFUSED_BACKOFF_MS = 1000;

/** The time from the loss of a connection until there is one again. */
export class Outage {
  /** That of the last attempt to connect. */
  failure: Failure | undefined;
  readonly #timeoutMs: number;
  readonly #start = performance.now();
  #lastTryStart = 0;
  #lastTryEnd = 0;
  #refusals = 0;
  #password: string | undefined;

  constructor(timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
  }

  /** Whether attempts have failed for a whole `timeout`, so that calls should no longer wait. */
  get isDown(): boolean {
    if (!this.failure || this.#isRefused) return false;
    return performance.now() - this.#start >= this.#timeoutMs;
  }

  /** Whether it is more than a restart or a cut, so that the program should hear of it. */
  get isSerious(): boolean {
    return this.#isRefused || this.isDown;
  }

  /** Whether a call should fail as the last attempt did, without one of its own. */
  get isBackingOff(): boolean {
    const sinceTryMs = performance.now() - this.#lastTryEnd;
    const tookMs = this.#lastTryEnd - this.#lastTryStart;
    if (this.isDown) return sinceTryMs < Math.min(BACKOFF_FACTOR * tookMs, LONGEST_PAUSE_MS);
    const isHopeless = this.#refusals >= FREE_REFUSALS && this.#password === process.env.PGPASSWORD;
    return isHopeless && sinceTryMs < REFUSED_BACKOFF_MS;
  }

  /** How much longer a call may wait for the attempt that is under way, while the server is down. */
  get graceMs(): number {
    const end = this.#lastTryStart + Math.min(GRACE_MS, this.#timeoutMs / 4);
    return Math.max(end - performance.now(), 0);
  }

  /** Uneven, so that a server's clients do not all come back at once. */
  nextPauseMs(): number {
    const lengthMs = Math.max(performance.now() - this.#start, SHORTEST_PAUSE_MS);
    const pauseMs = Math.min(
      lengthMs,
      this.#isRefused ? LONGEST_REFUSED_PAUSE_MS : LONGEST_PAUSE_MS,
    );
    return pauseMs * (0.75 + Math.random() / 4);
  }

  noteConnecting(): void {
    this.#lastTryStart = performance.now();
    this.#password = process.env.PGPASSWORD;
  }

  noteFailure(failure: Failure): void {
    this.failure = failure;
    this.#lastTryEnd = performance.now();
    this.#refusals = isRefusal(failure) ? this.#refusals + 1 : 0;
  }

  get #isRefused(): boolean {
    return this.#refusals > 0;
  }
}
