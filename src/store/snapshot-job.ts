import type { Blobs, SnapshotWriter } from '../journal/backend.js';
import { Image } from '../state/image.js';
import { copyBytes } from './attached-bytes.js';
import type { Engine } from './engine.js';
import { type Ending, SlicedJob } from './sliced-job.js';

/** Writes a snapshot of the present state. */
export class SnapshotJob extends SlicedJob {
  constructor({ state, backend }: Engine, writer: SnapshotWriter, onEnd: Ending) {
    const image = new Image(state);
    const end: Ending = (failure) => {
      if (failure) writer.abort();
      image.close();
      onEnd(failure);
    };
    super(write(image, writer, backend.blobs), end, false);
  }
}

function* write(image: Image, writer: SnapshotWriter, blobs: Blobs): Generator<number, void> {
  for (const chunk of image.chunks()) {
    writer.write(chunk);
    yield chunk.length;
  }
  if (writer.blobs) {
    for (const reference of image.attachments) yield* copyBytes(blobs, writer.blobs, reference);
  }
  writer.finish();
}
