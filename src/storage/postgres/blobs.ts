import { blocking, type Steps } from '../async/steps.js';
import type { BlobReader, Blobs, BlobWriter } from '../backend.js';
import type { Connection } from './connection.js';
import { ServerError, unreadable } from './failures.js';
import { FileRemoved, FileUpload, readChunk } from './files.js';

/**
 * Matches the key that `list` gives an unfinished attachment: the attachment's id, then the id of
 * its row in `perdure_files`.
 */
const UNFINISHED = /^[0-9a-f]{32}\.(\d+)\.part$/;
const OF_STORE = `FROM perdure_files WHERE store = $1 AND kind = 'attachment'`;

/** The part of `Committer` that attachments need, since they are checked and removed under the write lock. */
interface CommitLock {
  /** Throws if the lock was taken and has since been lost. */
  checkLock(): void;
  relyOn(holds: () => boolean): void;
}

/** A store's attachments. Each is a file in the sense of `files.ts`: a row, with its bytes in chunks. */
export class BlobRows implements Blobs {
  readonly #connection: Connection;
  readonly #store: string;
  readonly #lock: CommitLock | undefined;

  constructor(connection: Connection, store: string, lock?: CommitLock) {
    this.#connection = connection;
    this.#store = store;
    this.#lock = lock;
  }

  pathOf(key: string): string {
    return `${this.#connection.config.location}#${key}`;
  }

  create(key: string): BlobWriter {
    const connection = this.#connection;
    const file = blocking(
      FileUpload.start(connection, this.#store, { kind: 'attachment', name: key }),
    );
    // Deletes only older files of this name, so that two uploads that finish together do not delete
    // each other.
    const replace = `DELETE ${OF_STORE} AND name = $2 AND size IS NOT NULL
      AND (written, id) < (SELECT written, id FROM perdure_files WHERE id = $3)`;
    return {
      write: (chunk: Uint8Array) => blocking(file.write(chunk)),
      finish: () => {
        blocking(file.finish());
        connection.retry(() => connection.bulk(replace, this.#store, key, file.id));
      },
      abort: () => blocking(file.discard()),
    };
  }

  open(key: string): BlobReader | undefined {
    const connection = this.#connection;
    const reading = <T>(step: () => T): T => {
      try {
        return step();
      } catch (error) {
        throw error instanceof ServerError ? unreadable(connection.config.location, error) : error;
      }
    };
    let file = reading(() => this.#find(key));
    if (!file) return undefined;
    const { size } = file;
    const what = `the attachment ${key}`;
    let chunk: Buffer = Buffer.alloc(0);
    let chunkStart = 0;
    const fetch = (offset: number): Buffer => {
      const id = file?.id;
      if (!id) throw new Error('it was removed while it was being read');
      try {
        return blocking(connection.retrying(() => readChunk(connection, id, offset, what)));
      } catch (error) {
        if (!(error instanceof FileRemoved)) throw error;
        // Another upload may have replaced the file. The same key means the same bytes, so continue
        // in the new file.
        file = this.#find(key);
        return fetch(offset);
      }
    };
    return {
      read(into: Uint8Array, position: number): number {
        const end = Math.min(position + into.length, size);
        for (let at = position; at < end;) {
          if (at < chunkStart || at >= chunkStart + chunk.length)
            [chunk, chunkStart] = [reading(() => fetch(at)), at];
          at += chunk.copy(into, at - position, at - chunkStart);
        }
        return Math.max(end - position, 0);
      },
      close() {},
    };
  }

  has(key: string): boolean {
    const isThere = () => this.#find(key) !== undefined;
    if (!isThere()) return false;
    this.#lock?.relyOn(isThere);
    return true;
  }

  list(): string[] {
    const connection = this.#connection;
    const rows = connection.retry(() =>
      connection.bulk(`SELECT name, id, size ${OF_STORE}`, this.#store),
    );
    return rows.map(([name, id, size]) => {
      const key = String(name);
      return size === null ? `${key.split('/').at(-1)?.slice(0, 32)}.${String(id)}.part` : key;
    });
  }

  *hasAny(): Steps<boolean> {
    const connection = this.#connection;
    const rows = yield* connection.retrying(() =>
      connection.ask(`SELECT ${OF_STORE} LIMIT 1`, this.#store),
    );
    return rows.length > 0;
  }

  remove(key: string): void {
    const file = this.#find(key);
    // If the lock is lost, another client may be about to commit a reference to this attachment.
    this.#lock?.checkLock();
    if (file) this.#connection.bulk('DELETE FROM perdure_files WHERE id = $1', file.id);
  }

  #find(key: string): { id: string; size: number } | undefined {
    const connection = this.#connection;
    const id = UNFINISHED.exec(key)?.[1];
    const which = id ? 'id = $2 AND size IS NULL' : 'name = $2 AND size IS NOT NULL';
    const text = `SELECT id, size ${OF_STORE} AND ${which} ORDER BY written DESC LIMIT 1`;
    const [row] = connection.retry(() => connection.query(text, this.#store, id ?? key));
    return row && { id: String(row[0]), size: Number(row[1]) };
  }
}
