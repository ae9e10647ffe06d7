import { ignoreErrors } from '../../errors.js';
import type {
  IndexSummary,
  IndexWriter,
  NamedLock,
  SnapshotReader,
  ValueFiles,
} from '../backend.js';
import type { FileOffset, StoredFile } from '../bytes/stored-file.js';
import type { Chain } from './chain.js';
import { DataFile } from './data-file.js';
import type { StoreFolder } from './folder.js';
import type { Identity } from './header.js';
import { IndexFile, NewIndex, removeIndex } from './index-file.js';
import { tryOnce } from './locks.js';
import { HEAD_BYTES } from './record.js';
import { chunksOf, damageIn } from './snapshot.js';

/** An index file is written only if it leaves the disk at least this much free space. */
const SPARE_DISK_BYTES = 64 << 20;

/** What {@link DirectoryFiles} needs of its backend. */
export interface FilesContext {
  folder: StoreFolder;
  identity: Identity;
  chain: Chain;
  lock(timeoutMs: number): void;
  unlock(): void;
  sync(): void;
  indexLock(): NamedLock;
}

/** Gives the state access to the snapshots, journals and index file from which it reads values. */
export class DirectoryFiles implements ValueFiles {
  readonly #context: FilesContext;

  constructor(context: FilesContext) {
    this.#context = context;
  }

  get rotatedAt(): number {
    return this.#context.chain.journal.data.generation - 1;
  }

  nextPosition(): FileOffset {
    const { data, end } = this.#context.chain.journal;
    return { file: data, offset: end + HEAD_BYTES };
  }

  holdsDeletedFile(): boolean {
    const { chain } = this.#context;
    // A journal is deleted only after a durable snapshot has replaced it, so its seal no longer matters.
    if (chain.previous && !chain.previous.file.isAtPath()) chain.dropPrevious();
    return [...chain.openFiles].some(({ file }) => !file.isAtPath());
  }

  openSnapshot(after: number): SnapshotReader | undefined {
    const { folder, identity, chain } = this.#context;
    const generation = chain.findSnapshot(after + 1, this.rotatedAt);
    if (generation === undefined || chain.damaged.has(generation)) return undefined;
    const fail = (error: unknown, offset: number) => {
      const path = folder.snapshot(generation);
      // A snapshot that a compaction has just deleted is not damaged.
      ignoreErrors(
        () => folder.fs.stat(path) && chain.noteDamaged(generation, damageIn(path, offset, error)),
      );
    };
    try {
      const file = new DataFile(folder, 'snapshot', generation, { identity, owner: chain });
      const position = { file, offset: 0 };
      return {
        position,
        chunks: chunksOf(file.file, file.header.salt, position),
        fail: (error) => fail(error, position.offset),
        close: () => file.release(),
      };
    } catch (error) {
      return void fail(error, 0);
    }
  }

  findIndex(): IndexSummary | undefined {
    const basis = this.#findBasis();
    return (
      basis && {
        generation: basis.bookmark.generation,
        snapshotGeneration: basis.snapshotGeneration,
      }
    );
  }

  startIndex(bytes: number, timeoutMs: number): IndexWriter | undefined {
    const context = this.#context;
    const { folder, chain } = context;
    if (folder.fs.freeBytes(folder.path) < bytes + SPARE_DISK_BYTES) return undefined;
    const lock = context.indexLock();
    if (!tryOnce(lock)) return undefined;
    let index: NewIndex;
    try {
      index = this.#stamp(timeoutMs);
    } catch (error) {
      lock.close();
      throw error;
    }
    return {
      // The cast is safe, since the state got all its files from this backend.
      begin: (generation, files: StoredFile[]) => index.begin(generation, files as DataFile[]),
      write: (chunk) => index.write(chunk),
      finish() {
        // Sync first. A power cut may lose an unsynced commit but keep later ones, and the index,
        // which checks only its last record, would not notice.
        if (chain.journal.synced < index.generation) context.sync();
        index.publish();
        lock.close();
      },
      abort() {
        index.discard();
        lock.close();
      },
    };
  }

  removeIndex(): void {
    removeIndex(this.#context.folder);
  }

  /** Starts an index under the commit lock, which writes the index's stamp into the journal. */
  #stamp(timeoutMs: number): NewIndex {
    const context = this.#context;
    context.lock(timeoutMs);
    try {
      const { folder, identity, chain } = context;
      return new NewIndex(folder, identity, chain.journal, this.#findBasis());
    } finally {
      context.unlock();
    }
  }

  #findBasis(): IndexFile['basis'] | undefined {
    const { folder, identity, chain } = this.#context;
    const index = IndexFile.open(folder, { identity });
    index?.close();
    return index?.salt === chain.rejectedIndex ? undefined : index?.basis;
  }
}
