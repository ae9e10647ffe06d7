import { openStore } from '../core/collections/open.js';
import type { Store, StoreOptions } from '../core/collections/store.js';
import { codeOf, PerdureError } from '../errors.js';
import { blocking } from '../storage/async/steps.js';
import type {
  BackendOptions,
  BackendSource,
  Follower,
  SnapshotWriter,
} from '../storage/backend.js';
import { Disagreement } from '../storage/damage.js';
import { type ServerConfig, serverConfigOf } from '../storage/postgres/config.js';
import { startCopy } from '../storage/postgres/copy.js';
import { unreadable } from '../storage/postgres/failures.js';
import { basesOf } from '../storage/postgres/history.js';
import { postgres } from '../storage/postgres/index.js';
import { findStore, identifier, withConnection } from '../storage/postgres/schema.js';
import type { Report } from '../storage/repair/verify.js';
import { printWarning } from './output.js';
import type { StoreArgument } from './store-argument.js';

/** A store in PostgreSQL, named by its connection URL. */
export class ServerArgument implements StoreArgument {
  readonly name: string;
  readonly source: BackendSource;
  readonly #config: ServerConfig;

  constructor(url: string) {
    this.#config = serverConfigOf(url, {});
    this.name = this.#config.location;
    this.source = postgres(url);
  }

  folder(): never {
    throw new PerdureError(
      'PERDURE_INVALID',
      `This command is for directories, and ${this.name} is in PostgreSQL. There a lock ends with its holder's connection, and damage is repaired from the server's backups.`,
    );
  }

  bytesSince(): number {
    return 0;
  }

  read(at?: number, source = this.source): Store {
    this.#existingBases();
    return openStore(source, { readOnly: true, at, onWarning: printWarning });
  }

  write(options: StoreOptions): Store {
    return this.#open(options, this.#existingBases());
  }

  writeOrCreate<T>(options: StoreOptions, fill: (store: Store, isStaged: boolean) => T): T {
    const store = this.#open(options, this.#bases() ?? []);
    try {
      return fill(store, false);
    } finally {
      store.close();
    }
  }

  startCopy(generation: number): SnapshotWriter {
    return startCopy(this.#config, generation);
  }

  /** Reads each snapshot, and the commits from it to the next snapshot. Throws at the first damage. */
  verify(checker: Follower): Report {
    const bases = this.#existingBases();
    let generation = 0;
    for (const [index, at] of bases.entries()) {
      try {
        generation = this.#replay(at, bases.at(index + 1), checker);
      } catch (error) {
        // A compaction may have removed this snapshot since it was listed.
        if (codeOf(error) !== 'PERDURE_NOT_FOUND' || index === bases.length - 1) throw error;
      }
    }
    const sound = { files: [], faults: [], notes: [], losesCommits: false, isMidRepair: false };
    return { ...sound, generation, highestGeneration: generation };
  }

  #replay(from: number, to: number | undefined, checker: Follower): number {
    let disagreement: Disagreement | undefined;
    const follower: Follower = {
      apply: (generation, payload) => checker.apply(generation, payload),
      restore(generation, chunks) {
        try {
          checker.restore(generation, chunks);
        } catch (error) {
          if (error instanceof Disagreement) disagreement = error;
          throw error;
        }
      },
    };
    const options: BackendOptions = {
      readOnly: true,
      at: from,
      history: 0,
      lockTimeoutMs: 0,
      locking: undefined,
      warn: ({ message }) => {
        if (disagreement) throw this.#disagrees(from, disagreement);
        throw new PerdureError('PERDURE_CORRUPT', `${message} perdure compact replaces it.`);
      },
    };
    const backend = this.source.open(options, follower);
    try {
      options.at = to;
      backend.read();
      return backend.synced;
    } finally {
      backend.close();
    }
  }

  #disagrees(generation: number, { message }: Disagreement): PerdureError {
    const id = withConnection(this.#config, (connection) => findStore(connection)?.id);
    return new PerdureError(
      'PERDURE_CORRUPT',
      `The snapshot of generation ${generation} in ${this.name} ${message}. To go by the history, stop the programs that use the store, and run: DELETE FROM ${identifier(this.#config.schema)}.perdure_files WHERE store = '${id}' AND kind = 'snapshot' AND generation >= ${generation}`,
    );
  }

  /**
   * A store does not record its `history` option, and the default could delete snapshots that its owner
   * keeps. So unless `history` is given, this sets it to keep as many snapshots as the store has.
   */
  #open(options: StoreOptions, bases: number[]): Store {
    const history = options.history ?? Math.max(bases.length - 1, 1);
    return openStore(this.source, { ...options, history, onWarning: printWarning });
  }

  #existingBases(): number[] {
    const bases = this.#bases();
    if (bases) return bases;
    const problem = `There is no store at ${this.name}. Check the URL's parameter store.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  }

  /** The generations that a replay can start from, or undefined if there is no store. */
  #bases(): number[] | undefined {
    try {
      return withConnection(this.#config, (connection) => {
        const found = findStore(connection);
        return found && blocking(basesOf(connection, found.id)).map(({ generation }) => generation);
      });
    } catch (error) {
      throw unreadable(this.name, error);
    }
  }
}
