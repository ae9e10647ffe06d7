import { blocking, type Steps } from '../async/steps.js';
import { checksum } from '../bytes/checksum.js';
import { bytesOf, type Connection, copyForWorker } from './connection.js';
import { damaged } from './failures.js';
import type { SqlQuery } from './protocol.js';
import { randomId } from './schema.js';

// A "file" here is a byte string of any length: a row of perdure_files, with its contents in rows
// of perdure_chunks. Snapshots, attachments and big commits are files.

const CHUNK_BYTES = 512 << 10;

export const checksumOf = (bytes: Buffer) => checksum(bytes, 0, bytes.length, 0);

const START = 'INSERT INTO perdure_files VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING';

function chunkQuery(file: string, start: number, bytes: Buffer): SqlQuery {
  const text = 'INSERT INTO perdure_chunks VALUES ($1, $2, $3, $4) ON CONFLICT DO NOTHING';
  return { text, values: [file, start, checksumOf(bytes), copyForWorker(bytes)] };
}

/** The statements that store a commit's payload as a file. They must all run in one session. */
export function commitFile(store: string, generation: number, payload: Buffer) {
  const id = randomId();
  const statements: SqlQuery[] = [{ text: START, values: [id, store, 'commit', null, generation] }];
  for (let at = 0; at < payload.length; at += CHUNK_BYTES)
    statements.push(chunkQuery(id, at, payload.subarray(at, at + CHUNK_BYTES)));
  const finish = 'UPDATE perdure_files SET size = $2 WHERE id = $1';
  statements.push({ text: finish, values: [id, payload.length] });
  return { id, statements };
}

/** What a file is for. */
type FilePurpose =
  { kind: 'snapshot' | 'commit'; generation: number } | { kind: 'attachment'; name: string };

/**
 * A file that is being uploaded. Its row has no size until it is finished, and readers ignore it
 * till then.
 */
export class FileUpload {
  readonly id = randomId();
  size = 0;
  readonly #connection: Connection;
  readonly #pending = Buffer.allocUnsafe(CHUNK_BYTES);
  #sentBytes = 0;
  #isFinished = false;

  private constructor(connection: Connection) {
    this.#connection = connection;
  }

  static *start(connection: Connection, store: string, purpose: FilePurpose): Steps<FileUpload> {
    const file = new FileUpload(connection);
    const [name, generation] =
      'name' in purpose ? [purpose.name, null] : [null, purpose.generation];
    yield* connection.retrying(() =>
      connection.ask(START, file.id, store, purpose.kind, name, generation),
    );
    return file;
  }

  *write(bytes: Uint8Array): Steps<void> {
    for (let at = 0; at < bytes.length;) {
      const filled = this.size - this.#sentBytes;
      const piece = bytes.subarray(at, at + CHUNK_BYTES - filled);
      this.#pending.set(piece, filled);
      this.size += piece.length;
      at += piece.length;
      if (filled + piece.length === CHUNK_BYTES) yield* this.#send();
    }
  }

  /** Writes a length prefix and then the bytes, so that `framesOf` returns them as one piece. */
  *writeFrame(bytes: Buffer): Steps<void> {
    const length = Buffer.allocUnsafe(4);
    length.writeUInt32BE(bytes.length);
    yield* this.write(length);
    yield* this.write(bytes);
  }

  /**
   * Sets the file's size, which makes it visible. If `session` is given, throws if the connection
   * has since moved to another session.
   */
  *finish(session?: number): Steps<void> {
    const connection = this.#connection;
    if (this.size > this.#sentBytes) yield* this.#send();
    // The size is checked against the chunks, since a failover may have lost some that were acknowledged.
    const text = `UPDATE perdure_files SET size = $2::bigint, written = now() WHERE id = $1 AND $2::bigint =
      (SELECT coalesce(sum(length(bytes)), 0) FROM perdure_chunks WHERE file = $1) RETURNING id`;
    const rows = yield* connection.retrying(() => {
      if ((session ?? connection.session) !== connection.session)
        throw new Error('the connection was lost');
      return connection.askInBulk(text, this.id, this.size);
    });
    if (rows.length === 0) throw new Error('the server has lost a part of what was written');
    this.#isFinished = true;
  }

  /** Deletes the file unless it is finished. Never fails: a later compaction removes what is left. */
  *discard(): Steps<void> {
    if (this.#isFinished) return;
    try {
      const text = 'DELETE FROM perdure_files WHERE id = $1 AND size IS NULL';
      yield* this.#connection.retrying(() => this.#connection.askInBulk(text, this.id), 0);
    } catch {
      // The caller has a failure of its own to report.
    }
  }

  *#send(): Steps<void> {
    const connection = this.#connection;
    const bytes = this.#pending.subarray(0, this.size - this.#sentBytes);
    const query = chunkQuery(this.id, this.#sentBytes, bytes);
    yield* connection.retrying(() => connection.sending(query));
    this.#sentBytes = this.size;
  }
}

/** A file was removed while it was being read. */
export class FileRemoved extends Error {}

/** A file's bytes from `offset` to the end of the chunk that holds it. `what` names the file in errors. */
export function* readChunk(
  connection: Connection,
  file: string,
  offset: number,
  what: string,
): Steps<Buffer> {
  const [row] = yield* connection.ask(
    `SELECT start, checksum, bytes FROM perdure_files LEFT JOIN LATERAL (
        SELECT * FROM perdure_chunks WHERE file = id AND start <= $2 ORDER BY start DESC LIMIT 1
      ) chunk ON true WHERE id = $1`,
    file,
    offset,
  );
  if (!row) throw new FileRemoved(what);
  const bytes = row[2] === null ? Buffer.alloc(0) : bytesOf(row[2]);
  const rest = bytes.subarray(offset - Number(row[0]));
  if (rest.length > 0 && checksumOf(bytes) === Number(row[1])) return rest;
  throw damaged(connection.config.location, `a part of ${what}`);
}

/** Reads a file from its start, in pieces of any length. */
export class FileReader {
  readonly #next: (offset: number) => Steps<Buffer>;
  #rest: Buffer = Buffer.alloc(0);
  offset = 0;

  constructor(connection: Connection, file: string, what: string) {
    this.#next = (offset) => readChunk(connection, file, offset, what);
  }

  *take(length: number): Steps<Buffer> {
    const pieces: Buffer[] = [];
    for (const end = this.offset + length; this.offset < end;) {
      if (this.#rest.length === 0) this.#rest = yield* this.#next(this.offset);
      const piece = this.#rest.subarray(0, end - this.offset);
      this.#rest = this.#rest.subarray(piece.length);
      this.offset += piece.length;
      pieces.push(piece);
    }
    return pieces.length === 1 ? pieces[0] : Buffer.concat(pieces);
  }

  /** The pieces that were written by `writeFrame`. */
  *framesOf(size: number): Generator<Buffer> {
    const take = (length: number) => blocking(this.take(length));
    while (this.offset < size) yield take(take(4).readUInt32BE());
  }
}
