import { codeOf, ignoreErrors, PerdureError } from '../../errors.js';
import { blocking } from '../async/steps.js';
import type { SnapshotWriter } from '../backend.js';
import { BlobRows } from './blobs.js';
import type { ServerConfig } from './config.js';
import { Connection } from './connection.js';
import { unreadable } from './failures.js';
import { FileUpload } from './files.js';
import { IS_OWN_SESSION } from './protocol.js';
import { ensureTables, findStore, randomId, sessionSetup } from './schema.js';

const UNIQUE_VIOLATION = '23505';

/**
 * Starts a new store whose history begins with a snapshot. The store gets its name last, so nobody
 * can open it half written. Until then this connection holds its write lock, which distinguishes it
 * from an abandoned copy.
 */
export function startCopy(config: ServerConfig, generation: number): SnapshotWriter {
  let connection: Connection | undefined;
  try {
    return begin((connection = new Connection(config, sessionSetup(config))), generation);
  } catch (error) {
    connection?.release();
    throw unreadable(config.location, error);
  }
}

function begin(connection: Connection, generation: number): SnapshotWriter {
  const { name, location } = connection.config;
  const store = randomId();
  ensureTables(connection);
  if (findStore(connection)) throw exists(location);
  connection.bulk(
    'DELETE FROM perdure_stores WHERE CASE WHEN name IS NULL THEN pg_try_advisory_xact_lock(id) END',
  );
  connection.query(`SELECT pg_advisory_lock($1::bigint) WHERE ${IS_OWN_SESSION}`, store);
  connection.query('INSERT INTO perdure_stores VALUES ($1, NULL)', store);
  const file =
    generation > 0
      ? blocking(FileUpload.start(connection, store, { kind: 'snapshot', generation }))
      : undefined;
  const publish = `WITH named AS (UPDATE perdure_stores SET name = $2 WHERE id = $1 RETURNING id),
      first AS (INSERT INTO perdure_commits SELECT id, $3, $4, 0, 0, '' FROM named ON CONFLICT DO NOTHING)
    SELECT FROM named`;
  return {
    isOverdue: false,
    blobs: new BlobRows(connection, store),
    write: (chunk: Buffer) => file && blocking(file.writeFrame(chunk)),
    finish() {
      if (file) blocking(file.finish());
      try {
        const rows = connection.retry(() =>
          connection.query(publish, store, name, generation, randomId()),
        );
        if (rows.length === 0) throw new Error('the unfinished copy was removed');
      } catch (error) {
        throw codeOf(error) === UNIQUE_VIOLATION ? exists(location) : error;
      }
      connection.release();
    },
    abort() {
      ignoreErrors(() =>
        connection.bulk('DELETE FROM perdure_stores WHERE id = $1 AND name IS NULL', store),
      );
      connection.release();
    },
  };
}

function exists(location: string): PerdureError {
  const problem = `${location} already holds a store. Choose another name, or delete that one first.`;
  return new PerdureError('PERDURE_EXISTS', problem);
}
