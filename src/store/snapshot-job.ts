import type { Blobs, SnapshotWriter } from '../journal/backend.js';
import { Image } from '../state/image.js';
import { copyBytes } from './attached-bytes.js';
import type { Engine } from './engine.js';

const IDLE_SLICE_BYTES = 256 << 10;

/** How a job ended: with nothing, or with what stopped it. */
export type Ending = (failure: { error: unknown } | undefined) => void;

/** Writes a snapshot of the present state in slices, between commits and when the thread is idle. */
export class SnapshotJob {
  readonly #writer: SnapshotWriter;
  readonly #image: Image;
  readonly #steps: Iterator<number, void>;
  readonly #endings: Ending[];
  #immediate: NodeJS.Immediate | undefined;
  #creditBytes = 0;

  constructor({ state, generation, backend }: Engine, writer: SnapshotWriter, onEnd: Ending) {
    this.#writer = writer;
    this.#image = new Image(state, generation);
    this.#steps = this.#work(backend.blobs);
    this.#endings = [onEnd];
    this.#schedule();
  }

  result(): Promise<{ error: unknown } | undefined> {
    return new Promise((resolve) => this.#endings.push(resolve));
  }

  /** Writes about this many bytes more. Never inside a transaction. Never throws. */
  advance(bytes: number): void {
    if (!this.#immediate) return;
    this.#creditBytes += bytes;
    try {
      while (this.#creditBytes > 0) {
        const step = this.#steps.next();
        if (step.done) return this.#end(undefined);
        this.#creditBytes -= step.value;
      }
    } catch (error) {
      this.#writer.abort();
      this.#end({ error });
    }
  }

  /** Yields the bytes that each step has written. */
  *#work(blobs: Blobs): Generator<number, void> {
    const writer = this.#writer;
    for (const chunk of this.#image.chunks()) {
      writer.write(chunk);
      yield chunk.length;
    }
    if (writer.blobs) {
      for (const reference of this.#image.attachments)
        yield* copyBytes(blobs, writer.blobs, reference);
    }
    writer.finish();
  }

  /** This delays an exit, which would have to finish the job anyway, by no more than the job takes. */
  #schedule(): void {
    this.#immediate = setImmediate(() => {
      this.#schedule();
      this.advance(IDLE_SLICE_BYTES);
    });
  }

  #end(failure: { error: unknown } | undefined): void {
    clearImmediate(this.#immediate);
    this.#immediate = undefined;
    this.#image.close();
    for (const ending of this.#endings) ending(failure);
  }
}
