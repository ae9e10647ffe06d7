import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { blocking, type Steps } from '../async/steps.js';
import type { BackendOptions, Follower } from '../backend.js';
import { outsideHistory } from '../failures.js';
import { bytesOf, type Connection } from './connection.js';
import { damaged, deleted, historyLost, ServerError } from './failures.js';
import { checksumOf, FileReader, FileRemoved } from './files.js';
import { type Base, basesOf, lastCommitOf, orphanIn, RECEIPT_HOURS, ROW_BYTES } from './history.js';
import { IS_OWN_SESSION, type ResultRow } from './protocol.js';

/** How many commits one statement reads. */
const BATCH = 512;
/** How many times one read may start again because a compaction removed the file that it was reading. */
const MOST_RESTARTS = 20;
/** How long a receipt is sure to exist: an hour less than it is kept, since clocks may differ. */
const RECEIPT_TRUST_MS = (RECEIPT_HOURS - 1) * 3_600_000;

/** Commits have no foreign key, so this ignores any that a deleted store has left behind. */
const commitsOf = (store: string) =>
  `perdure_commits WHERE store = ${store} AND EXISTS (SELECT FROM perdure_stores WHERE id = ${store})`;

export const headQuery = (store: string) =>
  `SELECT generation, writer FROM ${commitsOf(store)} ORDER BY generation DESC LIMIT 1`;

/**
 * Prepares `follow(from, to)`, which reads a batch of commits. The first row is the commit that the
 * reader already has, without its payload. That row proves that the server still has the commits
 * that the reader has read.
 */
export function prepareFollow(store: string): string {
  return `PREPARE follow(bigint, bigint) AS
    SELECT generation, writer, size, checksum, CASE WHEN generation > $1 THEN payload END, file
    FROM ${commitsOf(store)} AND generation BETWEEN $1 AND $2
    ORDER BY generation LIMIT ${BATCH}`;
}

/** The rows from a reader's `statement`, and the reader's generation when that was sent. */
export interface Batch {
  from: number;
  rows: ResultRow[];
}

/** Reads a store's snapshots and commits from the server, and passes them to a follower. */
export class Reader {
  /** The generation of the follower's last commit, or -1 before the first read. */
  generation = -1;
  /**
   * The random id of the client that wrote that commit. With the generation it identifies the
   * commit, since no writer id is used twice for one generation.
   */
  writer = '';
  replayBytes = 0;
  /** The file ids of the snapshots that could not be read. */
  readonly damaged = new Set<string>();
  /**
   * Set once the server has lost commits that the follower has, or the whole store. Every later
   * read throws it.
   */
  divergence: PerdureError | undefined;
  readonly #connection: Connection;
  readonly #store: string;
  readonly #options: BackendOptions;
  readonly #follower: Follower;
  #confirmedAt = 0;
  #wantsNotifications = false;

  constructor(connection: Connection, store: string, options: BackendOptions, follower: Follower) {
    this.#connection = connection;
    this.#store = store;
    this.#options = options;
    this.#follower = follower;
  }

  /** The statement that reads the next batch. A caller may append it to its own, to save a round trip. */
  get statement(): string {
    return `EXECUTE follow(${this.generation}, ${this.#options.at ?? Number.MAX_SAFE_INTEGER})`;
  }

  /**
   * Reads up to the latest commit, starting with the batch `first` if that is given. While these
   * steps are paused, a blocking call may read or commit, so they check the generation after each
   * pause. Loading a snapshot always blocks.
   */
  *read(first?: Batch): Steps<void> {
    for (let restarts = 0, given = first; ; given = undefined) {
      if (this.divergence) throw this.divergence;
      try {
        if (this.generation < 0) this.#restore();
        else if (yield* this.#follow(given ?? (yield* this.#nextBatch()))) return;
      } catch (error) {
        if (!(error instanceof FileRemoved)) throw error;
        if (++restarts > MOST_RESTARTS) throw damaged(this.#location, error.message);
      }
    }
  }

  /** Makes the next read run LISTEN, if the session has stopped listening. */
  wantNotifications(): void {
    this.#wantsNotifications = true;
  }

  /** Notes a commit that the follower has made or been given. */
  advance(writer: string, size: number): void {
    this.generation++;
    this.writer = writer;
    this.replayBytes += size + ROW_BYTES;
  }

  get #location(): string {
    return this.#connection.config.location;
  }

  /** Checks the session first, since in another client's session `follow` would read that client's store. */
  *#nextBatch(): Steps<Batch> {
    const [connection, from] = [this.#connection, this.generation];
    const listens = this.#wantsNotifications && connection.hasStoppedListening;
    // LISTEN takes effect when it commits. That must be before the read, or a commit in between
    // would be missed.
    const listen = listens ? `BEGIN; LISTEN perdure_${this.#store}; COMMIT;` : '';
    this.#wantsNotifications = false;
    if (listens) connection.hasStoppedListening = false;
    try {
      return {
        from,
        rows: yield* connection.ask(`SELECT ${IS_OWN_SESSION}; ${listen} ${this.statement}`),
      };
    } catch (error) {
      if (listens) connection.hasStoppedListening = true;
      throw error;
    }
  }

  /** Returns whether the batch reached the end. */
  *#follow({ from, rows }: Batch): Steps<boolean> {
    const isOutdated = from !== this.generation;
    if (!isOutdated && !this.#isContinuedBy(rows)) return (this.#restore(), false);
    if (isOutdated && Number(rows[0]?.[0]) !== from) return false;
    for (const row of rows.slice(1)) if (Number(row[0]) > this.generation) yield* this.#apply(row);
    return rows.length < BATCH;
  }

  #isContinuedBy([first]: ResultRow[]): boolean {
    if (!first || Number(first[0]) !== this.generation) return false;
    if (first[1] !== this.writer)
      throw (this.divergence = historyLost(this.#location, this.generation));
    this.#confirmedAt = Date.now();
    return true;
  }

  *#apply([generation, writer, size, checksum, inline, file]: ResultRow): Steps<void> {
    const next = this.generation + 1;
    const what = `the commit of generation ${next}`;
    if (Number(generation) !== next) throw damaged(this.#location, what);
    const payload =
      typeof file === 'string'
        ? yield* new FileReader(this.#connection, file, what).take(Number(size))
        : bytesOf(inline);
    if (this.generation >= next) return;
    if (checksumOf(payload) !== Number(checksum)) throw damaged(this.#location, what);
    try {
      this.#follower.apply(next, payload);
    } catch (error) {
      throw error instanceof PerdureError ? error : damaged(this.#location, what);
    }
    this.advance(String(writer), payload.length);
  }

  /** Starts again from the latest snapshot that can be read. */
  #restore(): void {
    const { at = Number.MAX_SAFE_INTEGER } = this.#options;
    const bases = blocking(basesOf(this.#connection, this.#store));
    if (this.generation >= 0) this.#checkPast(bases);
    if (bases.length > 0 && bases[0].generation > at)
      throw outsideHistory(this.#location, at, `the oldest is ${bases[0].generation}`);
    const usable = bases.filter(
      ({ generation }) => generation > this.generation && generation <= at,
    );
    // If a later snapshot has lost its commit's row, the commits before it could be mistaken for
    // all of the store's commits.
    const orphan = orphanIn(this.#connection, this.#store, usable.at(-1)?.generation ?? 0, at);
    if (orphan) throw damaged(this.#location, `the commit of generation ${orphan}`);
    for (const base of usable.reverse()) {
      try {
        return this.#restoreFrom(base);
      } catch (error) {
        const isForeign = error instanceof PerdureError && codeOf(error) !== 'PERDURE_CORRUPT';
        if (error instanceof ServerError || error instanceof FileRemoved || isForeign) throw error;
        if (base === usable.at(-1)) break;
        if (base.file) this.damaged.add(base.file);
        this.#options.warn({
          code: 'PERDURE_DAMAGED_SNAPSHOT',
          message: `The snapshot of generation ${base.generation} cannot be read, so the state is rebuilt from the history, and nothing is lost. ${messageOf(error).split('. ')[0]}.`,
        });
      }
    }
    throw damaged(this.#location, 'the snapshot');
  }

  #restoreFrom({ generation, writer, file, size }: Base): void {
    if (file) {
      const reader = new FileReader(
        this.#connection,
        file,
        `the snapshot of generation ${generation}`,
      );
      this.#follower.restore(generation, reader.framesOf(size));
    }
    this.generation = generation;
    this.writer = writer;
    this.replayBytes = size;
    this.#confirmedAt = Date.now();
  }

  /**
   * Called when the follower's last commit has no row. Throws unless it was a compaction that
   * removed the row.
   */
  #checkPast(bases: Base[]): void {
    const [connection, store, { generation }] = [this.#connection, this.#store, this];
    if (connection.query('SELECT FROM perdure_stores WHERE id = $1', store).length === 0)
      throw (this.divergence = deleted(this.#location));
    const isOvertaken = bases.some((base) => base.generation > generation);
    const mayBeForgotten = Date.now() - this.#confirmedAt > RECEIPT_TRUST_MS;
    const last = blocking(lastCommitOf(connection, store, this.writer, generation));
    if (!isOvertaken || (last < generation && !(last < 0 && mayBeForgotten)))
      throw (this.divergence = historyLost(this.#location, generation));
  }
}
