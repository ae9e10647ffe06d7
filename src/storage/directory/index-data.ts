import { ignoreErrors } from '../../errors.js';
import type { Follower } from '../bytes/stored-file.js';
import { Damage } from '../damage.js';
import { DataFile, type DataFileOptions } from './data-file.js';
import { basesOf, type StoreFolder } from './folder.js';
import { JournalReader } from './journal-reader.js';
import { restoreSnapshot } from './snapshot.js';

/**
 * An open index file. Parts of it are read on demand, and may then turn out to be damaged. So it keeps
 * its sources open: the snapshot and the journals that lead to its generation. They can replace a
 * damaged part even if a compaction has deleted them since.
 */
export class IndexData extends DataFile {
  readonly #folder: StoreFolder;
  readonly #options: DataFileOptions;
  #sources: DataFile[] = [];
  #hasSources: boolean | undefined;

  constructor(folder: StoreFolder, options: DataFileOptions) {
    const reading = { ...options, mode: 'read' } as const;
    super(folder, 'index', 0, reading);
    this.#folder = folder;
    this.#options = reading;
  }

  /** Opens the sources, reusing any that are among `opened`. Returns false if some are gone. */
  holdSources(opened: DataFile[]): boolean {
    if (this.#hasSources !== undefined) return this.#hasSources;
    this.#hasSources = false;
    const hold = (kind: DataFile['kind'], generation: number) => {
      const known = find(opened, kind, generation);
      known?.retain();
      this.#sources.push(known ?? new DataFile(this.#folder, kind, generation, this.#options));
    };
    ignoreErrors(() => {
      const listing = this.#folder.list();
      const base = basesOf(listing).findLast((each) => each <= this.generation);
      if (base === undefined || !listing.journals.includes(base + 1)) return;
      if (base > 0) hold('snapshot', base);
      for (const first of listing.journals)
        if (first > base && first <= this.generation) hold('journal', first);
      this.#hasSources = true;
    });
    return this.#hasSources;
  }

  /** Marks this index file as damaged, so that a writer replaces it. */
  reject(): void {
    const { owner } = this.#options;
    if (owner) owner.rejectedIndex = this.header.salt;
  }

  override release(): void {
    super.release();
    if (this.file.isClosed) for (const source of this.#sources.splice(0)) source.release();
  }

  override readFallback(generation: number, follower: Follower): void {
    const snapshot = this.#sources.find(({ kind }) => kind === 'snapshot');
    try {
      if (snapshot) restoreSnapshot(snapshot, follower);
    } catch {
      // The snapshot is damaged too. An older one in the history may still work.
      return super.readFallback(generation, follower);
    }
    let reached = snapshot?.generation ?? 0;
    try {
      while (reached < generation) reached = this.#replayJournal(reached + 1, follower);
    } catch (error) {
      throw error instanceof Damage ? error.toError() : error;
    }
  }

  /** Returns the generation that it has reached. */
  #replayJournal(first: number, follower: Follower): number {
    const data = find(this.#sources, 'journal', first);
    if (!data) throw Damage.missing(this.#folder.journal(first));
    const journal = new JournalReader(this.#folder, data, this.#options);
    try {
      const stop = journal.replay(follower, this.generation);
      const hasSuccessor =
        !journal.isEmpty && find(this.#sources, 'journal', journal.generation + 1);
      if (stop !== 'limit' && !hasSuccessor)
        throw new Damage(data.file.path, journal.end, 'has lost a synced commit');
      return journal.generation;
    } finally {
      journal.close();
    }
  }
}

function find(files: DataFile[], kind: DataFile['kind'], generation: number): DataFile | undefined {
  return files.find((file) => file.kind === kind && file.generation === generation);
}
