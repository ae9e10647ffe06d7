import { clearTimeout, setTimeout } from 'node:timers';
import type { Pause } from '../../storage/async/steps.js';

const IDLE_SLICE_BYTES = 256 << 10;
/** A timer comes round far less often than an immediate does. */
const BACKGROUND_SLICE_BYTES = 1 << 20;

/** How a job ended: with nothing, or with what stopped it. */
export type Ending = (failure: { error: unknown } | undefined) => void;

/** Long work on a store's files, done in slices: between commits, and when the thread is idle. */
export class SlicedJob {
  readonly #steps: Iterator<number | Pause, void>;
  readonly #endings: Ending[];
  #isBackground: boolean;
  #cancelSlice: (() => void) | undefined;
  #creditBytes = 0;
  /** What a slice has stopped to wait for. */
  #pause: Pause | undefined;

  /**
   * `steps` yields the bytes that each has dealt with, or a pause. A job in the background does not keep
   * the process alive, unless its result is awaited.
   */
  constructor(steps: Iterator<number | Pause, void>, onEnd: Ending, isBackground: boolean) {
    this.#steps = steps;
    this.#endings = [onEnd];
    this.#isBackground = isBackground;
    this.#schedule();
  }

  result(): Promise<{ error: unknown } | undefined> {
    if (this.#isBackground) {
      this.#isBackground = false;
      this.#cancelSlice?.();
      this.#schedule();
    }
    return new Promise((resolve) => this.#endings.push(resolve));
  }

  /** Deals with about this many bytes more, and blocks for any pause. Never inside a transaction. Never throws. */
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
      // This delays an exit, which would have to finish the job anyway, by no more than the job takes.
      const immediate = setImmediate(slice, IDLE_SLICE_BYTES);
      this.#cancelSlice = () => clearImmediate(immediate);
    }
  }

  #end(failure: { error: unknown } | undefined): void {
    this.#cancelSlice?.();
    this.#cancelSlice = undefined;
    for (const ending of this.#endings) ending(failure);
  }
}
