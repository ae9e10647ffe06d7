import { clearInterval, setInterval } from 'node:timers';
import { ignoreErrors, invalid, messageOf, quote } from '../../errors.js';
import { checkDefinition } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import type { Backend, BackendSource } from '../../storage/backend.js';
import { type Configuration, configure } from './configuration.js';
import { type Client, Engine } from './engine.js';
import type { Settings } from './options.js';
import { noteExit, printRepeats } from './warnings.js';

/** The open engines of one store in this thread. */
interface Siblings {
  key: string;
  commits: number;
  engines: Set<WeakRef<Engine>>;
}

/** All that has to be undone when an engine is closed or freed. It must not lead to the engine. */
interface Membership {
  siblings: Siblings;
  reference: WeakRef<Engine>;
  backend: Backend;
}

const IDLE_CHECK_MS = 2000;
const SHARED_OPTIONS = [
  'durability',
  'history',
  'lockTimeout',
  'locking',
  'lateEdits',
  'cacheBytes',
] as const;

const stores = new Map<string, Siblings>();
const memberships = new WeakMap<Engine, Membership>();
/** One that may write stays until it is closed. A read-only one goes when the program has dropped it. */
const writers = new Set<Engine>();
const dropped = new FinalizationRegistry<Membership>((membership) => {
  remove(membership);
  ignoreErrors(() => membership.backend.close());
});
let idleTimer: NodeJS.Timeout | undefined;

/**
 * Gives a client an engine. All who write to one store share one, so that they have one state and
 * cannot wait for each other's lock.
 */
export function join(source: BackendSource, settings: Settings, client: Client): Engine {
  const configuration = configure(settings);
  const types = (settings.types ?? []).map(checkDefinition);
  const together = new TypeRegistry();
  for (const type of types) together.add(type, true);
  const key = source.identify(configuration.readOnly);
  const siblings = stores.get(key) ?? { key, commits: 0, engines: new Set() };
  const shared = configuration.readOnly ? undefined : enginesOf(siblings).findLast(isShareable);
  if (shared) checkAgreement(shared, settings, configuration);
  for (const type of types) shared?.types.check(type);

  const engine = shared ?? new Engine(source, configuration);
  for (const type of types) engine.types.add(type);
  if (!shared) add(engine, siblings);
  engine.clients.add(client);
  engine.warnings.deliver();
  return engine;
}

/** Takes a client away, and closes the engine if it was the last. */
export function leave(engine: Engine, client: Client): void {
  try {
    if (engine.clients.size === 1) engine.close();
    else if (!engine.draft) engine.finish(false);
  } finally {
    engine.clients.delete(client);
    const membership = memberships.get(engine);
    if (engine.isClosed && membership) {
      writers.delete(engine);
      dropped.unregister(membership);
      remove(membership);
    }
  }
}

function add(engine: Engine, siblings: Siblings): void {
  if (stores.size === 0) {
    process.on('exit', finishAll);
    idleTimer = setInterval(checkIdle, IDLE_CHECK_MS).unref();
  }
  const membership = { siblings, reference: new WeakRef(engine), backend: engine.backend };
  siblings.engines.add(membership.reference);
  stores.set(siblings.key, (engine.nearby = siblings));
  memberships.set(engine, membership);
  if (engine.configuration.readOnly) dropped.register(engine, membership, membership);
  else writers.add(engine);
}

function remove({ siblings, reference }: Membership): void {
  siblings.engines.delete(reference);
  if (siblings.engines.size === 0) stores.delete(siblings.key);
  if (stores.size > 0) return;
  process.off('exit', finishAll);
  clearInterval(idleTimer);
}

function enginesOf({ engines }: Siblings): Engine[] {
  return [...engines].flatMap((reference) => reference.deref() ?? []);
}

function checkIdle(): void {
  for (const engine of [...stores.values()].flatMap(enginesOf)) engine.upkeep?.whenIdle();
}

function isShareable({ configuration, backend, draft }: Engine): boolean {
  return (
    !configuration.readOnly && !backend.isBroken && (draft !== undefined || backend.isInPlace())
  );
}

function checkAgreement(engine: Engine, settings: Settings, wanted: Configuration): void {
  const present = {
    ...engine.configuration,
    locking: engine.backend.locking,
    cacheBytes: engine.cache.limitBytes,
  };
  // An option that is left out follows the first opening, but nobody gets less safety than they expect.
  const given = { ...settings, durability: wanted.durability };
  for (const name of SHARED_OPTIONS) {
    if (given[name] === undefined || given[name] === present[name]) continue;
    throw invalid(
      `${engine.backend.location} is already open in this thread with ${name}: ${quote(present[name])}, so it cannot have ${quote(given[name])} as well. Give both the same options, or close the other first.`,
    );
  }
}

function finishAll(): void {
  noteExit();
  for (const engine of [...stores.values()].flatMap(enginesOf)) {
    try {
      engine.finish();
    } catch (error) {
      engine.warnings.send({ code: 'PERDURE_SYNC_FAILED', message: messageOf(error) });
    }
  }
  printRepeats();
}
