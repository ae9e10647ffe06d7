import { SETTING_RULES, type Settings } from '../store/options.js';
import type { Rule } from '../../options.js';
import type { Store } from './store.js';

/** A change to stored data that a new version of a program needs. */
export interface Migration {
  /** Recorded in the store. A name that has run never runs again. */
  name: string;
  /** Runs in a transaction, so it must be synchronous. */
  run(store: Store): unknown;
}

/** The options of `openStore`. */
export interface StoreOptions extends Settings {
  /** Each runs once ever, in order, when the store is opened. */
  migrations?: readonly Migration[];
}

/** The options of a collection that is a store of its own. */
export interface CollectionOptions<Item> extends StoreOptions {
  /** Fills the collection once, when it is created, also when several processes race to create it. */
  initial?: Iterable<Item>;
}

function areMigrations(value: unknown): boolean {
  if (!Array.isArray(value)) return false;
  const given = value as (Partial<Migration> | undefined)[];
  const isWhole = given.every(
    (each) => typeof each?.name === 'string' && typeof each.run === 'function',
  );
  return isWhole && new Set(given.map((each) => each?.name)).size === given.length;
}

/** @internal */
export const STORE_RULES: Record<string, Rule> = {
  ...SETTING_RULES,
  migrations: [areMigrations, 'an array of { name, run }, each with a name of its own'],
};

/** @internal */
export const COLLECTION_RULES: Record<string, Rule> = {
  ...STORE_RULES,
  initial: [(value) => Symbol.iterator in Object(value), 'an iterable, such as an array'],
};
