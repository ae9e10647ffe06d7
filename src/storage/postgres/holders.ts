import type { PerdureError } from '../../errors.js';
import type { Steps } from '../async/steps.js';
import { lockTimeout } from '../disk/lock.js';
import type { Connection } from './connection.js';
import type { Parameter, ResultRow } from './protocol.js';

// Finds out which client holds a lock, for error messages. If the query fails, no client is named.

const OF_OTHERS = `FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE database = datid
  AND datname = current_database() AND pid <> pg_backend_pid()`;

function* firstRow(
  connection: Connection,
  text: string,
  value: Parameter,
): Steps<ResultRow | undefined> {
  try {
    return (yield* connection.ask(text, value))[0];
  } catch {
    return undefined;
  }
}

function client([pid, name]: ResultRow): string {
  return `the client ${JSON.stringify(name)} (server process ${String(pid)})`;
}

/** The holder of an advisory lock. */
export function* holderOf(connection: Connection, key: string): Steps<string | undefined> {
  const text = `SELECT pid, application_name ${OF_OTHERS} AND locktype = 'advisory' AND granted
    AND objsubid = 1 AND (classid::bigint << 32 | objid::bigint) = $1`;
  const row = yield* firstRow(connection, text, key);
  return row && client(row);
}

/**
 * The error for a write that has timed out. It looks for a lock on the tables first, since the
 * holder of the write lock would then be blocked too, and is not the cause. A lock that is merely
 * requested counts, because it blocks every later request.
 */
export function* writeTimeout(
  connection: Connection,
  store: string,
  timeoutMs: number,
): Steps<PerdureError> {
  const { location, schema } = connection.config;
  const text = `SELECT pid, application_name, (SELECT relname FROM pg_class WHERE oid = relation) ${OF_OTHERS}
    AND mode IN ('ShareLock', 'ShareRowExclusiveLock', 'ExclusiveLock', 'AccessExclusiveLock')
    AND relation IN (SELECT c.oid FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
      WHERE nspname = $1 AND starts_with(relname, 'perdure_'))
    ORDER BY granted DESC, 3 LIMIT 1`;
  const row = yield* firstRow(connection, text, schema);
  if (row) {
    const cure =
      'Wait for its work to end, such as a REINDEX, VACUUM FULL or ALTER TABLE, or raise lockTimeout.';
    return lockTimeout(`a lock on ${String(row[2])} in ${location}`, timeoutMs, client(row), cure);
  }
  const cure = 'Keep transactions short, raise lockTimeout, or end that client if it is stuck.';
  return lockTimeout(
    `the write lock of ${location}`,
    timeoutMs,
    yield* holderOf(connection, store),
    cure,
  );
}
