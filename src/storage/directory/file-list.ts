import { keepsChanging } from '../failures.js';
import type { StoreFolder, StoreListing } from './folder.js';

/** How many listings in a row may turn out to be outdated before a reader gives up. */
const MOST_LISTINGS = 100;

/**
 * The list of a store's files, for a reader that holds no lock. A compaction can replace files between
 * listing and opening them, so the reader calls `refresh` afterwards, and starts again if they changed.
 */
export class FileList {
  listing: StoreListing;
  readonly #folder: StoreFolder;
  #listings = 1;

  constructor(folder: StoreFolder) {
    this.#folder = folder;
    this.listing = folder.list();
  }

  /**
   * Lists the files again, and returns whether they have changed. Throws `PERDURE_TIMEOUT`, with
   * `cause` as its cause, if they keep changing.
   */
  refresh(cause?: unknown): boolean {
    const again = this.#folder.list();
    if (hasSameFiles(again, this.listing)) return false;
    if (this.#listings++ === MOST_LISTINGS) throw keepsChanging(this.#folder.path, cause);
    this.listing = again;
    return true;
  }
}

function hasSameFiles(a: StoreListing, b: StoreListing): boolean {
  return (
    a.hasIdentity === b.hasIdentity &&
    String(a.snapshots) === String(b.snapshots) &&
    String(a.journals) === String(b.journals)
  );
}
