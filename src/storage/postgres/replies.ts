import { clearInterval, setInterval } from 'node:timers';
import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Steps } from '../async/steps.js';
import {
  type Reply,
  type ReplyMessage,
  type RequestMessage,
  SharedCell,
  type WorkerRequest,
} from './protocol.js';

/** Waits are counted in slices, so that time during which the process was suspended does not count. */
const SLICE_MS = 500;

const noAnswer = () => new Error("the connection's thread does not answer");

interface Pending {
  patienceMs: number;
  reply: Reply | Error | undefined;
  resume: (() => void) | undefined;
}

/**
 * A connection's requests that the worker thread has yet to answer. Each can be waited for by
 * blocking, or in the background.
 */
export class Replies {
  readonly #port: MessagePort;
  readonly #cells: BigInt64Array;
  readonly #pending = new Map<number, Pending>();
  #tickets = 0;
  /** How many requests are waited for in the background, and so keep the process alive. */
  #tasks = 0;
  #isListening = false;
  #ending: Error | undefined;
  #watchdog: NodeJS.Timeout | undefined;
  /** The worker's count of replies at the last check, and for how long it has not changed. */
  #silence = { replied: 0n, ms: 0 };

  constructor(port: MessagePort, cells: BigInt64Array) {
    this.#port = port;
    this.#cells = cells;
  }

  /** Sends a request without waiting for its reply, and returns its ticket. */
  post(request: WorkerRequest): number {
    this.#port.postMessage({ ticket: ++this.#tickets, request } satisfies RequestMessage);
    return this.#tickets;
  }

  /**
   * Sends a request and waits for the reply. Throws if the worker ends, or answers nothing for
   * `patienceMs`.
   */
  *ask(request: WorkerRequest, patienceMs: number): Steps<Reply> {
    if (this.#ending) throw this.#ending;
    const ticket = this.post(request);
    const pending: Pending = { patienceMs, reply: undefined, resume: undefined };
    this.#pending.set(ticket, pending);
    try {
      yield {
        block: () => this.#block(pending, patienceMs),
        wait: (resume) => this.#wait(pending, resume),
      };
    } finally {
      this.#pending.delete(ticket);
    }
    const { reply = noAnswer() } = pending;
    if (reply instanceof Error) throw reply;
    return reply;
  }

  /** Fails all pending requests, and all later ones. */
  end(problem: string): void {
    this.#ending ??= new Error(problem);
    for (const ticket of this.#pending.keys()) this.#receive(ticket, this.#ending);
  }

  #block(pending: Pending, leftMs: number): void {
    while (!pending.reply && leftMs > 0) {
      const replied = Atomics.load(this.#cells, SharedCell.replied);
      for (let next; (next = receiveMessageOnPort(this.#port));)
        this.#onMessage(next.message as ReplyMessage);
      if (pending.reply) return;
      const outcome = Atomics.wait(this.#cells, SharedCell.replied, replied, SLICE_MS);
      if (outcome === 'timed-out') leftMs -= SLICE_MS;
    }
  }

  #wait(pending: Pending, resume: () => void): () => void {
    if (!this.#isListening) {
      this.#port.on('message', this.#onMessage);
      this.#port.on('close', () => this.end("the connection's thread has ended"));
      this.#isListening = true;
    }
    const callOff = () => {
      if (!pending.resume) return;
      pending.resume = undefined;
      if (--this.#tasks === 0) this.#port.unref();
    };
    pending.resume = () => (callOff(), resume());
    if (this.#tasks++ === 0) this.#port.ref();
    this.#watchdog ??= setInterval(() => this.#checkSilence(), SLICE_MS).unref();
    return callOff;
  }

  /**
   * The worker serves requests in order, so all pending requests share the longest of their
   * timeouts, and any reply restarts that timeout.
   */
  #checkSilence(): void {
    const replied = Atomics.load(this.#cells, SharedCell.replied);
    if (this.#tasks === 0) {
      clearInterval(this.#watchdog);
      this.#watchdog = undefined;
    }
    const isSilent = this.#tasks > 0 && replied === this.#silence.replied;
    this.#silence = { replied, ms: isSilent ? this.#silence.ms + SLICE_MS : 0 };
    if ([...this.#pending.values()].some(({ patienceMs }) => patienceMs > this.#silence.ms)) return;
    this.#silence.ms = 0;
    for (const ticket of this.#pending.keys()) this.#receive(ticket, noAnswer());
  }

  readonly #onMessage = ({ ticket, reply }: ReplyMessage): void => this.#receive(ticket, reply);

  #receive(ticket: number, reply: Reply | Error): void {
    const pending = this.#pending.get(ticket);
    if (!pending || pending.reply) return;
    pending.reply = reply;
    // Resumed in a microtask, since this may be running inside a blocking call.
    if (pending.resume) void Promise.resolve().then(() => pending.resume?.());
  }
}
