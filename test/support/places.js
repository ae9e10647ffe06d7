import { openStore } from 'perdure';
import { postgres } from 'perdure/postgres';
import { apart, newPath } from './index.js';
import { needs } from './needs.js';

// A place is plain data that says where a store is, so that it can be passed to a job (see
// children.js). Tests that apply to every backend get their backends only from this file.

/** Each makes a place that holds no store yet. */
export const KINDS = {
  flock: () => ({ path: newPath(), locking: 'flock' }),
  lockfile: () => ({ path: newPath(), locking: 'lockfile' }),
  async postgres() {
    const { placeOn, sharedServer } = await import('./postgres.js');
    return placeOn(await sharedServer());
  },
};
let count = 0;

/** Registers a test once for each kind of place. `body` gets a place that holds no store yet. */
export function everywhere(test, title, body) {
  for (const kind of ['flock', 'lockfile', 'postgres']) {
    const register = kind === 'postgres' ? needs(test, 'postgres') : test;
    register(`${title} (${kind})`, async () => body(await KINDS[kind]()));
  }
}

/** Like `everywhere`, but without `lockfile`, for a test that does not depend on the kind of lock. */
export function onEachBackend(test, title, body) {
  everywhere((name, run) => name.endsWith('(lockfile)') || test(name, run), title, body);
}

/** Turns a place into the first argument of `openStore` or of a collection's constructor. */
export const where = ({ path, url, ...options }) => path ?? postgres(url, options);

/** Like `where`, but the store opens as it would in another process, with its own state and locks. */
export function whereApart(place) {
  if (place.path) return apart(place.path);
  const source = where(place);
  const key = `#${count++}`;
  return { ...source, identify: (readOnly) => source.identify(readOnly) + key };
}

export const open = (place, options) =>
  openStore(where(place), { locking: place.locking, ...options });

/** Opens the store as another process would. */
export const openApart = (place, options) =>
  openStore(whereApart(place), { locking: place.locking, ...options });
