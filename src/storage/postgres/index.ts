import { PerdureError } from '../../errors.js';
import type { BackendSource } from '../backend.js';
import { identityOf, PostgresBackend } from './backend.js';
import {
  type ConnectionOptions,
  type PostgresOptions,
  type ServerConfig,
  serverConfigOf,
} from './config.js';
import { unreadable } from './failures.js';
import { createStore, type ExistingStore, findStore, withConnection } from './schema.js';

export type { ConnectionOptions, PostgresOptions };

/**
 * Names a store in a PostgreSQL database. Pass the result wherever a store's path is accepted.
 * Nothing connects until the store is opened. Needs the package `pg`.
 *
 * @example
 * const store = openStore(postgres('postgres://app@db/jobs', { name: 'crawl' }));
 */
export function postgres(
  connection: string | URL | ConnectionOptions,
  options: PostgresOptions = {},
): BackendSource {
  const config = serverConfigOf(connection, options);
  /** The result of `identify`. `open` is called straight after it, and so needs no second lookup. */
  let identified: ExistingStore | undefined;
  return {
    backend: 'postgres',
    identify: (readOnly) => identityOf(config, (identified = findOrCreateStore(config, readOnly))),
    open(backendOptions, follower) {
      const found = identified ?? findOrCreateStore(config, backendOptions.readOnly);
      identified = undefined;
      try {
        return new PostgresBackend(config, found, backendOptions, follower);
      } catch (error) {
        throw unreadable(config.location, error);
      }
    },
  };
}

/** Creates a missing store, unless `readOnly` is set. */
function findOrCreateStore(config: ServerConfig, readOnly: boolean): ExistingStore {
  let found: ExistingStore | undefined;
  try {
    found = withConnection(config, (connection) => {
      const existing = findStore(connection);
      if (existing || readOnly) return existing;
      createStore(connection);
      return findStore(connection);
    });
  } catch (error) {
    throw unreadable(config.location, error);
  }
  if (found) return found;
  throw new PerdureError(
    'PERDURE_NOT_FOUND',
    `There is no store at ${config.location}. Check its name, or open it without readOnly to create it.`,
  );
}
