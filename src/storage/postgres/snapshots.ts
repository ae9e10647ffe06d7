import { blocking, type Steps } from '../async/steps.js';
import type { SnapshotWriter } from '../backend.js';
import type { Connection } from './connection.js';
import { FileUpload } from './files.js';
import { basesOf, journalBytes, prune } from './history.js';
import { tryLock } from './locks.js';
import type { Reader } from './reader.js';
import { lockKey } from './schema.js';

/** What a compaction needs of the open store. */
interface SnapshotSource {
  connection: Connection;
  store: string;
  reader: Reader;
  /** The session in which the reader was last found to be up to date. */
  readInSession: number;
  history: number;
}

/** Starts a snapshot under the compaction lock, which the returned writer releases. */
export function* startSnapshot(
  source: SnapshotSource,
  generation: number,
  aboveBytes: number,
): Steps<SnapshotWriter | 'busy' | 'needless'> {
  const { connection, store } = source;
  const key = lockKey(store, 'compaction');
  const session = yield* tryLock(connection, key);
  if (session === 0) return 'busy';
  const unlock = () => connection.unlocking(session, key);
  try {
    // A new session may be with another server, whose commits have not been compared with ours.
    if (session !== source.readInSession) throw new Error('the connection was lost');
    if (yield* isNeeded(source, generation, aboveBytes))
      return yield* startWriting(source, generation, unlock);
  } catch (error) {
    yield* unlock();
    throw error;
  }
  yield* unlock();
  return 'needless';
}

function* isNeeded(source: SnapshotSource, generation: number, aboveBytes: number): Steps<boolean> {
  const { connection, store, reader, history } = source;
  const { damaged } = reader;
  const base = (yield* basesOf(connection, store)).findLast(({ file }) => !damaged.has(file ?? ''));
  const since = base?.generation ?? 0;
  reader.replayBytes = (base?.size ?? 0) + (yield* journalBytes(connection, store, since));
  // No new snapshot is needed, but the last compaction may have kept more history than the option
  // now asks for.
  if (since >= generation && aboveBytes === 0) yield* prune(connection, store, history, damaged);
  return since < generation && (damaged.size > 0 || reader.replayBytes > aboveBytes);
}

function* startWriting(
  { connection, store, reader, readInSession, history }: SnapshotSource,
  generation: number,
  unlock: () => Steps<void>,
): Steps<SnapshotWriter> {
  // Snapshots are written only under the lock that we hold, so any unfinished one has been abandoned.
  const abandoned = yield* connection.askInBulk(
    `DELETE FROM perdure_files WHERE store = $1 AND kind = 'snapshot' AND size IS NULL RETURNING id`,
    store,
  );
  const bytesBefore = reader.replayBytes;
  const file = yield* FileUpload.start(connection, store, { kind: 'snapshot', generation });
  let isLocked = true;
  function* release(): Steps<void> {
    if (!isLocked) return;
    isLocked = false;
    yield* unlock();
  }
  const inSteps = {
    write: (chunk: Buffer) => file.writeFrame(chunk),
    *finish(): Steps<void> {
      yield* file.finish(readInSession);
      reader.replayBytes = file.size + Math.max(reader.replayBytes - bytesBefore, 0);
      yield* prune(connection, store, history, reader.damaged);
      yield* release();
    },
  };
  return {
    isOverdue: abandoned.length > 0,
    inSteps,
    write: (chunk) => blocking(inSteps.write(chunk)),
    finish: () => blocking(inSteps.finish()),
    abort() {
      blocking(file.discard());
      blocking(release());
    },
  };
}
