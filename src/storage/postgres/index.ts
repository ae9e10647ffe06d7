import { PerdureError } from '../../errors.js';
import type { BackendSource } from '../backend.js';
import {
  type ServerConfig,
  serverConfigOf,
  type ConnectionOptions,
  type PostgresOptions,
} from './config.js';
import { identityOf, PostgresBackend } from './backend.js';
import { unreadable } from './failures.js';
import { createStore, findStore, type Found, withLink } from './schema.js';

export type { ConnectionOptions, PostgresOptions };

/**
 * A store in a PostgreSQL database, which can stand wherever a path can. Nothing connects until it is
 * opened. Needs the package `pg`.
 *
 * @example
 * const store = openStore(postgres('postgres://app@db/jobs', { name: 'crawl' }));
 */
export function postgres(
  connection: string | URL | ConnectionOptions,
  options: PostgresOptions = {},
): BackendSource {
  const address = serverConfigOf(connection, options);
  /** An open follows its `identify` at once, and need not look the store up again. */
  let identified: Found | undefined;
  return {
    backend: 'postgres',
    identify: (readOnly) => identityOf(address, (identified = locate(address, readOnly))),
    open(backendOptions, follower) {
      const found = identified ?? locate(address, backendOptions.readOnly);
      identified = undefined;
      try {
        return new PostgresBackend(address, found, backendOptions, follower);
      } catch (error) {
        throw unreadable(address.location, error);
      }
    },
  };
}

/** Unless `readOnly`, the store is made if it is missing. */
function locate(address: ServerConfig, readOnly: boolean): Found {
  let found: Found | undefined;
  try {
    found = withLink(address, (link) => {
      const existing = findStore(link);
      if (existing || readOnly) return existing;
      createStore(link);
      return findStore(link);
    });
  } catch (error) {
    throw unreadable(address.location, error);
  }
  if (found) return found;
  throw new PerdureError(
    'PERDURE_NOT_FOUND',
    `There is no store at ${address.location}. Check its name, or open it without readOnly to create it.`,
  );
}
