import { type Failure, isLoginRefused } from './protocol.js';

/** The pause between reconnections in the background is as long as the outage so far, within these limits. */
const SHORTEST_PAUSE_MS = 200;
const LONGEST_PAUSE_MS = 2000;
/** Refused logins fill the server's log, and may get the account locked. */
const LONGEST_REFUSED_PAUSE_MS = 15_000;
/** While the server is down, a call waits at most this long for a connection. */
const GRACE_MS = 1000;
/**
 * While the server is down, calls do not try to connect again until this multiple of the last
 * failed try's duration has passed.
 */
const BACKOFF_FACTOR = 4;
/** After this many refusals, calls try to log in only once a second, unless the password has changed. */
const FREE_REFUSALS = 5;
const REFUSED_BACKOFF_MS = 1000;

/** The time from the loss of a connection until the next one. It decides when to try to reconnect. */
export class Outage {
  /** Why the last try to connect failed. */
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

  /** Whether connecting has failed for a whole `timeout`, so that calls should no longer wait. */
  get isDown(): boolean {
    if (!this.failure || this.#isRefused) return false;
    return performance.now() - this.#start >= this.#timeoutMs;
  }

  /** Whether the program should be warned, since this is more than a restart or a brief interruption. */
  get isSerious(): boolean {
    return this.#isRefused || this.isDown;
  }

  /** Whether a call should fail with the last failure, instead of trying to connect. */
  get isBackingOff(): boolean {
    const sinceTryMs = performance.now() - this.#lastTryEnd;
    const tookMs = this.#lastTryEnd - this.#lastTryStart;
    if (this.isDown) return sinceTryMs < Math.min(BACKOFF_FACTOR * tookMs, LONGEST_PAUSE_MS);
    const isHopeless = this.#refusals >= FREE_REFUSALS && this.#password === process.env.PGPASSWORD;
    return isHopeless && sinceTryMs < REFUSED_BACKOFF_MS;
  }

  /** While the server is down: how much longer a call may wait for the try that is in progress. */
  get graceMs(): number {
    const end = this.#lastTryStart + Math.min(GRACE_MS, this.#timeoutMs / 4);
    return Math.max(end - performance.now(), 0);
  }

  /** The pause has jitter, so that a server's clients do not all reconnect at once. */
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
    this.#refusals = isLoginRefused(failure) ? this.#refusals + 1 : 0;
  }

  get #isRefused(): boolean {
    return this.#refusals > 0;
  }
}
