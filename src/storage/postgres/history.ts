// Queries about a store's snapshots and commits, and the removal of old ones.
import { blocking, type Steps } from '../async/steps.js';
import type { BackendStats } from '../backend.js';
import type { Connection } from './connection.js';

/** The size that is counted for a commit's row, on top of its payload. */
export const ROW_BYTES = 96;
/**
 * How long a receipt is kept. A receipt records a writer's last commit among those that compactions
 * have removed, so that a client can still check that the server had a commit.
 */
export const RECEIPT_HOURS = 7 * 24;
/** How many commits one statement removes. */
const PRUNE_STEP = 20_000;

/** A generation that a replay can start from: a snapshot, or the empty state of generation 0. */
export interface Base {
  generation: number;
  /** The writer of that generation's commit, whose row is kept as long as the base is. */
  writer: string;
  file: string | undefined;
  size: number;
}

/** Oldest first. */
export function* basesOf(connection: Connection, store: string): Steps<Base[]> {
  const rows = yield* connection.ask(
    `SELECT generation, writer, id, base.size FROM (
        SELECT generation, id, size FROM perdure_files
          WHERE store = $1 AND kind = 'snapshot' AND size IS NOT NULL
        UNION ALL SELECT 0, NULL, 0
      ) base JOIN perdure_commits USING (generation) WHERE store = $1 ORDER BY generation`,
    store,
  );
  return rows.map(([generation, writer, file, size]) => ({
    generation: Number(generation),
    writer: String(writer),
    file: typeof file === 'string' ? file : undefined,
    size: Number(size),
  }));
}

/**
 * Finds the first snapshot in the range whose generation has no row in `perdure_commits`, and
 * returns that generation. Only damage causes such a snapshot.
 */
export function orphanIn(connection: Connection, store: string, after: number, upTo: number) {
  const [[generation]] = connection.query(
    `SELECT min(generation) FROM perdure_files snapshot
      WHERE store = $1 AND kind = 'snapshot' AND size IS NOT NULL AND generation > $2 AND generation <= $3
      AND NOT EXISTS (SELECT FROM perdure_commits WHERE store = $1 AND generation = snapshot.generation)`,
    store,
    after,
    upTo,
  );
  return generation === null ? undefined : Number(generation);
}

/** The bytes of the commits after a generation. */
export function* journalBytes(connection: Connection, store: string, after: number): Steps<number> {
  const text = `SELECT sum(size + ${ROW_BYTES}) FROM perdure_commits WHERE store = $1 AND generation > $2`;
  return Number((yield* connection.askInBulk(text, store, after))[0][0]);
}

export function measureStore(connection: Connection, store: string): BackendStats {
  const bases = blocking(basesOf(connection, store));
  const { generation = 0, size = 0 } = bases.at(-1) ?? {};
  const [[diskBytes, tableBytes]] = connection.bulk(
    `SELECT (SELECT coalesce(sum(length(payload) + ${ROW_BYTES}), 0) FROM perdure_commits WHERE store = $1)
      + (SELECT coalesce(sum(size), 0) FROM perdure_files WHERE store = $1),
      (SELECT sum(pg_total_relation_size(c.oid)) FROM pg_class c JOIN pg_namespace n ON n.oid = relnamespace
        WHERE nspname = current_schema() AND relkind = 'r' AND starts_with(relname, 'perdure_'))`,
    store,
  );
  return {
    diskBytes: Number(diskBytes),
    tableBytes: Number(tableBytes),
    snapshotBytes: size,
    journalBytes: blocking(journalBytes(connection, store, generation)),
    indexFileBytes: 0,
    snapshotGeneration: generation,
    oldestGeneration: bases.at(0)?.generation ?? 0,
    discarded: [],
  };
}

/**
 * The generation of a writer's latest commit, or -1 if none is found. It looks only at the row of
 * `generation` and at the writer's receipt. It is one statement, so that a compaction cannot move
 * the commit from one table to the other in between.
 */
export function* lastCommitOf(
  connection: Connection,
  store: string,
  writer: string,
  generation: number,
): Steps<number> {
  const [[last]] = yield* connection.ask(
    `SELECT greatest(-1,
      (SELECT generation FROM perdure_commits WHERE store = $1 AND generation = $3 AND writer = $2),
      (SELECT generation FROM perdure_receipts WHERE store = $1 AND writer = $2))`,
    store,
    writer,
    generation,
  );
  return Number(last);
}

/**
 * Keeps the latest snapshot and `history` older ones, and removes all that is older. Also removes
 * the `damaged` files. Safe to interrupt.
 */
export function* prune(
  connection: Connection,
  store: string,
  history: number,
  damaged: Set<string>,
): Steps<void> {
  for (const file of damaged)
    yield* connection.askInBulk('DELETE FROM perdure_files WHERE id = $1', file);
  damaged.clear();
  const oldest = (yield* basesOf(connection, store)).at(-1 - history)?.generation ?? 0;
  // Snapshots first, so that none is left without its commits.
  const files = 'DELETE FROM perdure_files WHERE store = $1 AND kind = $2 AND generation < $3';
  yield* connection.askInBulk(files, store, 'snapshot', oldest);
  const [[first]] = yield* connection.ask(
    'SELECT min(generation) FROM perdure_commits WHERE store = $1',
    store,
  );
  for (let from = Number(first ?? oldest); from < oldest; from += PRUNE_STEP) {
    yield* connection.askInBulk(
      `WITH gone AS (
          DELETE FROM perdure_commits WHERE store = $1 AND generation >= $2 AND generation < $3
          RETURNING writer, generation)
        INSERT INTO perdure_receipts SELECT $1, writer, max(generation) FROM gone GROUP BY writer
        ON CONFLICT (store, writer) DO UPDATE SET generation = excluded.generation, written = now()`,
      store,
      from,
      Math.min(from + PRUNE_STEP, oldest),
    );
  }
  // The oldest commit needs only its row and not its file, since the snapshot holds its effect.
  yield* connection.askInBulk(files, store, 'commit', oldest + 1);
  yield* connection.askInBulk(
    `DELETE FROM perdure_receipts WHERE store = $1 AND written < now() - interval '${RECEIPT_HOURS} hours'`,
    store,
  );
}
