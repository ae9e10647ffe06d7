import { afterTurn } from '../../storage/async/turn.js';
import type { Call } from './async-call.js';

/** With fewer calls, a second commit costs more than it saves. */
const WORTH_HALVING = 32;

/** Settles the calls of each group commit, once that is durable. */
export class CallResolver {
  readonly #hasWaitingCalls: () => boolean;
  #unsyncedGroups = 0;
  #secondHalf: Call[] = [];

  constructor(hasWaitingCalls: () => boolean) {
    this.#hasWaitingCalls = hasWaitingCalls;
  }

  /** `synced` is undefined if there is no sync to wait for. `workMs` is how long the functions ran. */
  resolveWhenDurable(calls: Call[], synced: Promise<void> | undefined, workMs: number): void {
    if (synced) void this.#settleAfter(synced, calls, workMs);
    else resolveAll(calls);
  }

  /**
   * Many tasks that each await one call after another form one group, and the thread is idle during its
   * sync. If they take longer than the sync, half of them are resolved a turn later. From then on each half
   * runs while the other's sync is under way.
   */
  async #settleAfter(synced: Promise<void>, calls: Call[], workMs: number): Promise<void> {
    const start = performance.now();
    this.#unsyncedGroups++;
    try {
      await synced;
    } catch (error) {
      return calls.forEach((call) => call.reject(error));
    } finally {
      this.#unsyncedGroups--;
    }
    const hasOthers = this.#unsyncedGroups + this.#secondHalf.length > 0 || this.#hasWaitingCalls();
    const isWorthHalving = calls.length >= WORTH_HALVING && workMs > performance.now() - start;
    this.#resolveSecondHalf();
    if (hasOthers || !isWorthHalving) return resolveAll(calls);
    this.#secondHalf = calls.slice(calls.length >> 1);
    resolveAll(calls.slice(0, calls.length >> 1));
    afterTurn(() => afterTurn(this.#resolveSecondHalf));
  }

  readonly #resolveSecondHalf = (): void => resolveAll(this.#secondHalf.splice(0));
}

function resolveAll(calls: Call[]): void {
  for (const call of calls) call.resolve(call.result);
}
