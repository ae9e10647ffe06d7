import type { Pause } from '../../storage/async/steps.js';
import type { Blobs, SnapshotWriter } from '../../storage/backend.js';
import { SnapshotImage } from '../state/image.js';
import { copyBytes } from './attached-bytes.js';
import type { EngineCore } from './engine-core.js';
import { type JobEndCallback, SlicedJob } from './sliced-job.js';

/** Each slice yields the number of bytes that it has written, or a pause. */
export type SnapshotSlices = Generator<number | Pause, void, void>;

/**
 * A job that writes a snapshot. It works from a `SnapshotImage` of the state at its start, so
 * commits can go on meanwhile.
 */
export class SnapshotJob extends SlicedJob {
  constructor(
    { state }: EngineCore,
    slices: (image: SnapshotImage) => SnapshotSlices,
    onEnd: JobEndCallback,
  ) {
    const image = new SnapshotImage(state);
    const end: JobEndCallback = (failure) => {
      image.close();
      onEnd(failure);
    };
    super(slices(image), end, false);
  }

  /** A job for a snapshot that the backend has already started. */
  static writing(engine: EngineCore, writer: SnapshotWriter, onEnd: JobEndCallback): SnapshotJob {
    const slices = (image: SnapshotImage) => writeSnapshot(image, writer, engine.backend.blobs);
    return new SnapshotJob(engine, slices, onEnd);
  }
}

export function* writeSnapshot(
  image: SnapshotImage,
  writer: SnapshotWriter,
  blobs: Blobs,
): SnapshotSlices {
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
