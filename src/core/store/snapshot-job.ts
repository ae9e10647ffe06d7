import type { Blobs, SnapshotWriter } from '../../storage/backend.js';
import { Image } from '../state/image.js';
import type { Pause } from '../../storage/async/steps.js';
import { copyBytes } from './attached-bytes.js';
import type { EngineCore } from './engine-core.js';
import { type Ending, SlicedJob } from './sliced-job.js';

/** Each yields the bytes that it has written, or a pause. */
export type Slices = Generator<number | Pause, void, void>;

/** A job that has the present state, as an image, for as long as it runs. */
export class SnapshotJob extends SlicedJob {
  constructor({ state }: EngineCore, slices: (image: Image) => Slices, onEnd: Ending) {
    const image = new Image(state);
    const end: Ending = (failure) => {
      image.close();
      onEnd(failure);
    };
    super(slices(image), end, false);
  }

  /** Writes a snapshot that has been started. */
  static writing(engine: EngineCore, writer: SnapshotWriter, onEnd: Ending): SnapshotJob {
    const slices = (image: Image) => writeSnapshot(image, writer, engine.backend.blobs);
    return new SnapshotJob(engine, slices, onEnd);
  }
}

export function* writeSnapshot(image: Image, writer: SnapshotWriter, blobs: Blobs): Slices {
  const { inSteps } = writer;
  try {
    for (const chunk of image.chunks()) {
      if (inSteps) yield* inSteps.write(chunk);
      else writer.write(chunk);
      yield chunk.length;
    }
    if (writer.blobs) {
      for (const reference of image.attachments) yield* copyBytes(blobs, writer.blobs, reference);
    }
    if (inSteps) yield* inSteps.finish();
    else writer.finish();
  } catch (error) {
    writer.abort();
    throw error;
  }
}
