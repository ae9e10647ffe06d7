import { type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import type { Steps } from '../steps.js';
import { type Answer, Cell, type Question, type Reply, type Request } from './protocol.js';

/** Waits are counted in slices, so that the time for which a process was suspended does not count. */
const SLICE_MS = 500;

interface Pending {
  reply: Reply | Error | undefined;
  resume: (() => void) | undefined;
}

/** The requests of one link that the worker thread has yet to answer. Each can be waited for in either way. */
export class Replies {
  readonly #port: MessagePort;
  readonly #cells: BigInt64Array;
  readonly #pending = new Map<number, Pending>();
  #tickets = 0;
  /** How many of them are waited for without blocking, and so keep the process alive. */
  #tasks = 0;
  #isListening = false;
  #ending: Error | undefined;

  constructor(port: MessagePort, cells: BigInt64Array) {
    this.#port = port;
    this.#cells = cells;
  }

  /** Sends a request whose reply is of no interest. */
  post(request: Request): number {
    this.#port.postMessage({ ticket: ++this.#tickets, request } satisfies Question);
    return this.#tickets;
  }

  /** A caller that blocks takes the worker for dead after `patienceMs`. Any other is told if it ends. */
  *ask(request: Request, patienceMs: number): Steps<Reply> {
    if (this.#ending) throw this.#ending;
    const ticket = this.post(request);
    const pending: Pending = { reply: undefined, resume: undefined };
    this.#pending.set(ticket, pending);
    try {
      yield {
        block: () => this.#block(pending, patienceMs),
        wait: (resume) => this.#wait(pending, resume),
      };
    } finally {
      this.#pending.delete(ticket);
    }
    const { reply = new Error("the connection's thread does not answer") } = pending;
    if (reply instanceof Error) throw reply;
    return reply;
  }

  /** Fails all requests, present and later. */
  end(problem: string): void {
    this.#ending ??= new Error(problem);
    for (const ticket of this.#pending.keys()) this.#receive(ticket, this.#ending);
  }

  #block(pending: Pending, leftMs: number): void {
    while (!pending.reply && leftMs > 0) {
      const replied = Atomics.load(this.#cells, Cell.replied);
      for (let next; (next = receiveMessageOnPort(this.#port));) this.#hear(next.message as Answer);
      if (pending.reply) return;
      const outcome = Atomics.wait(this.#cells, Cell.replied, replied, SLICE_MS);
      if (outcome === 'timed-out') leftMs -= SLICE_MS;
    }
  }

  #wait(pending: Pending, resume: () => void): () => void {
    if (!this.#isListening) {
      this.#port.on('message', this.#hear);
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
    return callOff;
  }

  readonly #hear = ({ ticket, reply }: Answer): void => this.#receive(ticket, reply);

  #receive(ticket: number, reply: Reply | Error): void {
    const pending = this.#pending.get(ticket);
    if (!pending || pending.reply) return;
    pending.reply = reply;
    // Not now, since this may be in the midst of a call that blocks.
    if (pending.resume) void Promise.resolve().then(() => pending.resume?.());
  }
}
