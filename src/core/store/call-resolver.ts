import { afterTurn } from '../../storage/async/turn.js';
import type { AsyncCall } from './async-call.js';

/** With fewer calls, splitting them over two commits costs more than it saves. */
const MIN_CALLS_TO_SPLIT = 32;

/** Settles the promises of the `transactionAsync` calls that share a commit, once the commit is durable. */
export class CallResolver {
  readonly #hasWaitingCalls: () => boolean;
  #unsyncedGroups = 0;
  #secondHalf: AsyncCall[] = [];

  constructor(hasWaitingCalls: () => boolean) {
    this.#hasWaitingCalls = hasWaitingCalls;
  }

  /** `synced` is undefined if there is no sync to wait for. `workMs` is how long the functions ran. */
  resolveWhenDurable(calls: AsyncCall[], synced: Promise<void> | undefined, workMs: number): void {
    if (synced) void this.#settleAfterSync(synced, calls, workMs);
    else resolveAll(calls);
  }

  /**
   * When many tasks each await `transactionAsync` in a loop, their calls all end up in one commit,
   * and the thread is idle while that commit syncs. If their functions take longer than the sync,
   * half of the calls are resolved a turn later. From then on, each half runs while the other half
   * syncs.
   */
  async #settleAfterSync(synced: Promise<void>, calls: AsyncCall[], workMs: number): Promise<void> {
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
    const isWorthSplitting =
      calls.length >= MIN_CALLS_TO_SPLIT && workMs > performance.now() - start;
    this.#resolveSecondHalf();
    if (hasOthers || !isWorthSplitting) return resolveAll(calls);
    this.#secondHalf = calls.slice(calls.length >> 1);
    resolveAll(calls.slice(0, calls.length >> 1));
    afterTurn(() => afterTurn(this.#resolveSecondHalf));
  }

  readonly #resolveSecondHalf = (): void => resolveAll(this.#secondHalf.splice(0));
}

function resolveAll(calls: AsyncCall[]): void {
  for (const call of calls) call.resolve(call.result);
}
