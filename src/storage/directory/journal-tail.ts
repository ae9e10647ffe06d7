import type { BackendOptions, DiscardedTail } from '../backend.js';
import { Displaced } from '../damage.js';
import { syncDirectory } from '../disk/directory-sync.js';
import type { Chain } from './chain.js';
import { publishIdentity } from './creation.js';
import type { StoreFolder } from './folder.js';
import type { Identity } from './header.js';
import { JournalWriter, secureSeal, type UnknownOutcome } from './journal-writer.js';

/**
 * Prepares the end of the current journal for appending, and holds its writer. Another process may
 * have died there, leaving half a record (a torn tail) or records that were never synced.
 */
export class JournalTail {
  /** The torn tails that this thread has found since it opened the store. */
  readonly discarded: DiscardedTail[] = [];
  /** The first write or sync whose outcome is unknown. After it, this thread writes no more. */
  failure: UnknownOutcome | undefined;
  readonly #folder: StoreFolder;
  readonly #identity: Identity;
  readonly #chain: Chain;
  readonly #options: BackendOptions;
  /** The writer of the journal that was last adopted, which may no longer be the current one. */
  #writer: JournalWriter | undefined;

  constructor(folder: StoreFolder, identity: Identity, chain: Chain, options: BackendOptions) {
    this.#folder = folder;
    this.#identity = identity;
    this.#chain = chain;
    this.#options = options;
  }

  /** Whether this thread has adopted the current journal: see {@link JournalWriter.adopt}. */
  get isAdopted(): boolean {
    return this.#writer?.journal === this.#chain.journal;
  }

  /** The writer of the current journal. Throws unless `catchUp` has prepared that journal. */
  writer(): JournalWriter {
    if (this.failure) throw this.failure;
    if (this.#writer?.journal !== this.#chain.journal)
      throw new Error('the journal has not been locked');
    return this.#writer;
  }

  /** Reads to the end, adopts the journal if need be, and discards a torn tail. Needs the commit lock. */
  catchUp(): void {
    const chain = this.#chain;
    let tornBytes = chain.read(false);
    if (!this.isAdopted) {
      tornBytes = chain.read(true);
      this.#adoptJournal();
    }
    if (tornBytes === 0) return;
    const keptIn = this.#folder.discarded(chain.journal.generation);
    try {
      this.writer().discardTail(tornBytes, keptIn);
    } catch (error) {
      // The torn bytes may come after a gap of zeros, where only `read(true)` finds them. Dropping
      // the writer makes the next `catchUp` run that again.
      this.dropWriter();
      throw error;
    }
    this.reportTorn(tornBytes, keptIn);
  }

  /** Records a torn tail and warns of it. Without `keptIn`, the bytes are still in the journal. */
  reportTorn(bytes: number, keptIn?: string): void {
    if (bytes === 0) return;
    const { file, end, generation } = this.#chain.journal;
    this.discarded.push({ file: file.path, offset: end, bytes, keptIn: keptIn ?? file.path });
    this.#options.warn({
      code: 'PERDURE_DISCARDED_TAIL',
      message: `${file.path} has ${bytes} bytes after generation ${generation} that are not a whole commit. A crash during a write leaves such bytes. They are left out, and kept in ${keptIn ?? 'place'}. If no crash explains it, check the disk.`,
    });
  }

  /** Closes the writer of a journal that has ended. Its descriptor would keep that file on the disk. */
  dropOutdatedWriter(): void {
    if (this.#writer && this.#writer.journal !== this.#chain.journal) this.dropWriter();
  }

  /** Closes the writer, so that the next `catchUp` adopts the journal again. */
  dropWriter(): void {
    this.#writer?.close();
    this.#writer = undefined;
  }

  /** Syncs everything that an append will depend on, since the last writer may have died before it did. */
  #adoptJournal(): void {
    const { fs, path, identity } = this.#folder;
    const { journal, previous } = this.#chain;
    this.dropWriter();
    if (!journal.file.isAtPath()) throw Displaced.replaced(journal.file.path);
    if (!fs.stat(identity)) {
      // The identity file says that a store exists, so the store's other files must be durable first.
      syncDirectory(fs, path);
      publishIdentity(this.#folder, this.#identity);
    }
    if (previous) secureSeal(previous);
    this.#chain.dropPrevious();
    this.#writer = JournalWriter.adopt(journal);
  }
}
