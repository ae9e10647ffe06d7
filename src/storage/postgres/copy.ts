import { ignoreErrors, codeOf, PerdureError } from '../../errors.js';
import type { SnapshotWriter } from '../backend.js';
import { blocking } from '../async/steps.js';
import type { ServerConfig } from './config.js';
import { BlobRows } from './blobs.js';
import { unreadable } from './failures.js';
import { NewFile } from './files.js';
import { ensureTables, findStore, randomId, sessionSetup } from './schema.js';
import { Link } from './link.js';
import { IS_OWN_SESSION } from './protocol.js';

const UNIQUE_VIOLATION = '23505';

/**
 * Starts a store whose history begins with a snapshot. It gets its name last, so nobody can open a
 * part of it. Until then its maker holds its lock, which tells it from a copy that was cut short.
 */
export function startCopy(address: ServerConfig, generation: number): SnapshotWriter {
  let link: Link | undefined;
  try {
    return begin((link = new Link(address, sessionSetup(address))), generation);
  } catch (error) {
    link?.release();
    throw unreadable(address.location, error);
  }
}

function begin(link: Link, generation: number): SnapshotWriter {
  const { name, location } = link.address;
  const store = randomId();
  ensureTables(link);
  if (findStore(link)) throw exists(location);
  link.bulk(
    'DELETE FROM perdure_stores WHERE CASE WHEN name IS NULL THEN pg_try_advisory_xact_lock(id) END',
  );
  link.query(`SELECT pg_advisory_lock($1::bigint) WHERE ${IS_OWN_SESSION}`, store);
  link.query('INSERT INTO perdure_stores VALUES ($1, NULL)', store);
  const file =
    generation > 0
      ? blocking(NewFile.start(link, store, { kind: 'snapshot', generation }))
      : undefined;
  const publish = `WITH named AS (UPDATE perdure_stores SET name = $2 WHERE id = $1 RETURNING id),
      first AS (INSERT INTO perdure_commits SELECT id, $3, $4, 0, 0, '' FROM named ON CONFLICT DO NOTHING)
    SELECT FROM named`;
  return {
    isOverdue: false,
    blobs: new BlobRows(link, store),
    write: (chunk: Buffer) => file && blocking(file.writeFrame(chunk)),
    finish() {
      if (file) blocking(file.finish());
      try {
        const rows = link.persist(() => link.query(publish, store, name, generation, randomId()));
        if (rows.length === 0) throw new Error('the unfinished copy was removed');
      } catch (error) {
        throw codeOf(error) === UNIQUE_VIOLATION ? exists(location) : error;
      }
      link.release();
    },
    abort() {
      ignoreErrors(() =>
        link.bulk('DELETE FROM perdure_stores WHERE id = $1 AND name IS NULL', store),
      );
      link.release();
    },
  };
}

function exists(location: string): PerdureError {
  const problem = `${location} already holds a store. Choose another name, or delete that one first.`;
  return new PerdureError('PERDURE_EXISTS', problem);
}
