import { clearTimeout, setTimeout } from 'node:timers';
import type { Pause } from '../../storage/async/steps.js';

const IDLE_SLICE_BYTES = 256 << 10;
/**
 * Bigger than an idle slice, because background jobs run from a timer, which fires far less often
 * than `setImmediate`.
 */
const BACKGROUND_SLICE_BYTES = 1 << 20;

/** Called when a job ends. `failure` is undefined if it succeeded. */
export type JobEndCallback = (failure: { error: unknown } | undefined) => void;

/** Long work on a store's files, done in slices: between commits, and when the thread is idle. */
export class SlicedJob {
  readonly #steps: Iterator<number | Pause, void>;
  readonly #endCallbacks: JobEndCallback[];
  #isBackground: boolean;
  /** Cancels the scheduled slice. Undefined once the job has ended. */
  #cancelSlice: (() => void) | undefined;
  /** How many more bytes it may process now. Negative if the last step overshot. */
  #creditBytes = 0;
  /** What the job is waiting for, such as a server's answer. */
  #pause: Pause | undefined;

  /**
   * Each step yields the number of bytes that it has processed, or a pause. With `isBackground`,
   * the job does not keep the process alive, unless its result is awaited.
   */
  constructor(steps: Iterator<number | Pause, void>, onEnd: JobEndCallback, isBackground: boolean) {
    this.#steps = steps;
    this.#endCallbacks = [onEnd];
    this.#isBackground = isBackground;
    this.#schedule();
  }

  result(): Promise<{ error: unknown } | undefined> {
    if (this.#isBackground) {
      this.#isBackground = false;
      this.#cancelSlice?.();
      this.#schedule();
    }
    return new Promise((resolve) => this.#endCallbacks.push(resolve));
  }

  /**
   * Processes about this many more bytes, and blocks for any pause. Must not be called inside a
   * transaction. Never throws.
   */
  advance(bytes: number): void {
    if (!this.#cancelSlice) return;
    if (this.#pause) {
      this.#cancelSlice();
      this.#pause.block();
      this.#schedule();
    }
    this.#advance(bytes, true);
  }

  /** Ends the job where it is. */
  cancel(): void {
    if (this.#cancelSlice) this.#end({ error: new Error('the store was closed') });
  }

  #advance(bytes: number, mayBlock: boolean): void {
    this.#creditBytes += bytes;
    try {
      while (this.#creditBytes > 0) {
        const { done, value } = this.#steps.next();
        if (done) break;
        if (typeof value === 'number') this.#creditBytes -= value;
        else if (mayBlock) value.block();
        else return this.#waitFor(value);
      }
    } catch (error) {
      return this.#end({ error });
    }
    if (this.#creditBytes > 0) this.#end(undefined);
  }

  #waitFor(pause: Pause): void {
    this.#cancelSlice?.();
    this.#pause = pause;
    this.#creditBytes = 0;
    this.#cancelSlice = pause.wait(() => this.#schedule());
  }

  #schedule(): void {
    const slice = (bytes: number) => {
      this.#schedule();
      this.#advance(bytes, false);
    };
    this.#pause = undefined;
    if (this.#isBackground) {
      const timer = setTimeout(slice, 0, BACKGROUND_SLICE_BYTES).unref();
      this.#cancelSlice = () => clearTimeout(timer);
    } else {
      // An immediate keeps the process alive, but an exit would have to finish the job anyway.
      const immediate = setImmediate(slice, IDLE_SLICE_BYTES);
      this.#cancelSlice = () => clearImmediate(immediate);
    }
  }

  #end(failure: { error: unknown } | undefined): void {
    this.#cancelSlice?.();
    this.#cancelSlice = undefined;
    for (const callback of this.#endCallbacks) callback(failure);
  }
}
