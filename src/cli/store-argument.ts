import type { Store, StoreOptions } from '../core/collections/store.js';
import type { BackendSource, SnapshotWriter } from '../storage/backend.js';
import type { StoreFolder } from '../storage/directory/folder.js';
import type { NewAccess } from '../storage/disk/access.js';
import type { StoreChecker } from '../storage/repair/survey.js';
import type { Report } from '../storage/repair/verify.js';

/** A store as the command line names it: a directory or a PostgreSQL URL. It may not exist yet. */
export interface StoreArgument {
  /** The path or URL for messages, without any password. */
  readonly name: string;
  readonly source: BackendSource;
  /** The store's files. Throws if there is no store, or if it is in PostgreSQL. */
  folder(): StoreFolder;
  /** For a progress bar: the size of the snapshots and journals from a generation on, or 0. */
  bytesSince(generation: number): number;
  /** Opens the store read-only, at generation `at` if that is given. Throws if there is none. */
  read(at?: number, source?: BackendSource): Store;
  /** Opens the store for writing. Throws if there is none. */
  write(options: StoreOptions): Store;
  /**
   * Opens or creates the store, passes it to `fill`, and closes it. A new directory is staged under
   * a temporary name and renamed afterwards. Nobody can see it half filled, so `isStaged` tells
   * `fill` that it may use several commits.
   */
  writeOrCreate<T>(options: StoreOptions, fill: (store: Store, isStaged: boolean) => T): T;
  /** The permissions for a new file that holds this store's data. A store in PostgreSQL lacks this method. */
  accessOfCopy?(): NewAccess;
  /** Starts a new store here. A directory lacks this method, since `backup` can write to `name`. */
  startCopy?(generation: number): SnapshotWriter;
  /** Passes every snapshot and commit to the checker. Throws if there is no store. */
  verify(checker: StoreChecker): Report;
}

/** Calls `use`, and then closes the store, even if `use` throws. */
export function closing<T>(store: Store, use: (store: Store) => T): T {
  try {
    return use(store);
  } finally {
    store.close();
  }
}
