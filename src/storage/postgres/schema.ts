import { createHash, randomBytes } from 'node:crypto';
import { PerdureError } from '../../errors.js';
import { blocking } from '../async/steps.js';
import type { ServerConfig } from './config.js';
import { Connection } from './connection.js';
import { IS_OWN_SESSION } from './protocol.js';

// The tables, which docs/reference/postgres.md describes. Any change to them needs a new version.

const VERSION = 1;

// Commits have no foreign key, since checking it would lock the store's row at each commit.
const TABLES = `
  CREATE TABLE perdure_layout (version integer NOT NULL);
  INSERT INTO perdure_layout VALUES (${VERSION});
  CREATE TABLE perdure_stores (id bigint PRIMARY KEY, name text UNIQUE);
  CREATE TABLE perdure_commits (
    store bigint, generation bigint, writer bigint NOT NULL, size integer NOT NULL,
    checksum bigint NOT NULL, payload bytea NOT NULL, file bigint,
    PRIMARY KEY (store, generation));
  CREATE TABLE perdure_receipts (
    store bigint REFERENCES perdure_stores ON DELETE CASCADE, writer bigint,
    generation bigint NOT NULL, written timestamptz NOT NULL DEFAULT now(),
    PRIMARY KEY (store, writer));
  CREATE TABLE perdure_files (
    id bigint PRIMARY KEY, store bigint NOT NULL REFERENCES perdure_stores ON DELETE CASCADE,
    kind text NOT NULL, name text, generation bigint, size bigint,
    written timestamptz NOT NULL DEFAULT now());
  CREATE INDEX ON perdure_files (store, kind, name);
  CREATE TABLE perdure_chunks (
    file bigint REFERENCES perdure_files ON DELETE CASCADE, start bigint,
    checksum bigint NOT NULL, bytes bytea NOT NULL,
    PRIMARY KEY (file, start))`;

/** A positive number of 63 bits, as text. */
export function randomId(): string {
  return String(randomBytes(8).readBigUInt64BE() >> 1n);
}

/** The key of an advisory lock. The write lock does not use this: its key is the store's id. */
export function lockKey(store: string, purpose: string, name = ''): string {
  const hash = createHash('sha256').update(`${store} ${purpose} `).update(name, 'utf16le');
  return String(hash.digest().readBigUInt64BE() >> 1n);
}

export const identifier = (name: string) => `"${name.replaceAll('"', '""')}"`;

/** The SQL that each session runs first, so that no setting of the server or the role breaks a guarantee. */
export function sessionSetup({ schema }: ServerConfig): string {
  return `
    SET search_path = ${identifier(schema)}, pg_temp;
    SET default_transaction_isolation = 'read committed';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan;
    SELECT set_config('synchronous_commit', 'on', false)
      WHERE current_setting('synchronous_commit') = 'off'`;
}

/** Opens a connection, runs `step` on it, and closes it. */
export function withConnection<T>(config: ServerConfig, step: (connection: Connection) => T): T {
  const connection = new Connection(config, sessionSetup(config));
  try {
    return step(connection);
  } finally {
    connection.release();
  }
}

/** Whether the tables exist. Throws if they are of another version. */
function hasTables(connection: Connection): boolean {
  const { schema, location } = connection.config;
  const found = connection.query(
    `SELECT FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
      WHERE n.nspname = $1 AND c.relname = 'perdure_layout'`,
    schema,
  );
  if (found.length === 0) return false;
  const [[version]] = connection.query(
    `SELECT max(version) FROM ${identifier(schema)}.perdure_layout`,
  );
  if (version === VERSION) return true;
  throw new PerdureError(
    Number(version) > VERSION ? 'PERDURE_NEWER_FORMAT' : 'PERDURE_NOT_A_STORE',
    `The tables of ${location} have the layout ${String(version)}, and this perdure knows only ${VERSION}. Nothing was changed: upgrade perdure, or choose another schema.`,
  );
}

/** Creates the tables, unless they exist. After a failure, the connection must not be used again. */
export function ensureTables(connection: Connection): void {
  if (hasTables(connection)) return;
  const { schema } = connection.config;
  const key = lockKey('0', 'layout', schema);
  // Under a lock, since `IF NOT EXISTS` fails in a race, and needs privileges even if it has nothing to do.
  connection.query(`SELECT pg_advisory_lock($1::bigint) WHERE ${IS_OWN_SESSION}`, key);
  if (!hasTables(connection)) {
    const hasSchema =
      connection.query('SELECT FROM pg_namespace WHERE nspname = $1', schema).length > 0;
    connection.query(hasSchema ? TABLES : `CREATE SCHEMA ${identifier(schema)}; ${TABLES}`);
  }
  blocking(connection.unlocking(connection.session, key));
}

/** A store that was found on the server. */
export interface ExistingStore {
  id: string;
  /**
   * The database, the schema and the server's start time. It distinguishes the store from its
   * clones, such as a restored dump, which have the same id. It changes when the server restarts.
   */
  instance: string;
}

/** SQL for `ExistingStore.instance`. */
export const SERVER_INSTANCE = `json_build_array(current_database(), current_schema(),
  extract(epoch FROM pg_postmaster_start_time()))::text`;

export function findStore(connection: Connection): ExistingStore | undefined {
  if (!hasTables(connection)) return undefined;
  const text = `SELECT id, ${SERVER_INSTANCE} FROM perdure_stores WHERE name = $1`;
  const [row] = connection.query(text, connection.config.name);
  return row && { id: String(row[0]), instance: String(row[1]) };
}

/** Makes an empty store, unless another client has just done so. */
export function createStore(connection: Connection): void {
  ensureTables(connection);
  connection.query(
    `WITH made AS (INSERT INTO perdure_stores VALUES ($1, $2) ON CONFLICT (name) DO NOTHING RETURNING id)
      INSERT INTO perdure_commits SELECT id, 0, $3, 0, 0, '' FROM made`,
    randomId(),
    connection.config.name,
    randomId(),
  );
}
