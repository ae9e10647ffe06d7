// The open engines of this thread: which `Store` shares which, and what happens to them at an exit.
import { clearInterval, setInterval } from 'node:timers';
import { ignoreErrors, invalid, messageOf, quote } from '../../errors.js';
import type { Backend, BackendSource } from '../../storage/backend.js';
import { checkDefinition } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import { type Configuration, configure } from './configuration.js';
import { type Client, Engine } from './engine.js';
import type { Settings } from './options.js';
import { noteExit, printRepeats } from './warnings.js';

/** The open engines of one store in this thread. */
interface StoreEngines {
  key: string;
  commits: { count: number };
  engines: Set<WeakRef<Engine>>;
}

/**
 * What must be cleaned up when an engine is closed or garbage collected. It must not hold the
 * engine strongly.
 */
interface Registration {
  store: StoreEngines;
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

const stores = new Map<string, StoreEngines>();
const registrations = new WeakMap<Engine, Registration>();
/** Keeps each writable engine alive until it is closed. A read-only one may be garbage collected. */
const writers = new Set<Engine>();
const dropped = new FinalizationRegistry<Registration>((registration) => {
  unregister(registration);
  ignoreErrors(() => registration.backend.close());
});
let idleTimer: NodeJS.Timeout | undefined;

/**
 * Returns the engine for a new client. All writers of one store share an engine, so that they have
 * one state and never block on a lock that their own thread holds. Each read-only client gets its
 * own.
 */
export function acquireEngine(source: BackendSource, settings: Settings, client: Client): Engine {
  const configuration = configure(settings);
  const types = (settings.types ?? []).map(checkDefinition);
  // Throws if the given types clash with each other, before anything is opened.
  const givenTypes = new TypeRegistry();
  for (const type of types) givenTypes.add(type, true);
  const key = source.identify(configuration.readOnly);
  const store = stores.get(key) ?? { key, commits: { count: 0 }, engines: new Set() };
  const shared = configuration.readOnly ? undefined : enginesOf(store).findLast(isShareable);
  if (shared) checkAgreement(shared, settings, configuration);
  for (const type of types) shared?.types.check(type);

  const engine = shared ?? new Engine(source, configuration);
  for (const type of types) engine.types.add(type);
  if (!shared) register(engine, store);
  engine.clients.add(client);
  engine.warnings.deliver();
  return engine;
}

/** Removes a client from its engine, and closes the engine if no client is left. */
export function releaseEngine(engine: Engine, client: Client): void {
  try {
    if (engine.clients.size === 1) engine.close();
    else if (!engine.draft) engine.finish(false);
  } finally {
    engine.clients.delete(client);
    const registration = registrations.get(engine);
    if (engine.isClosed && registration) {
      writers.delete(engine);
      dropped.unregister(registration);
      unregister(registration);
    }
  }
}

function register(engine: Engine, store: StoreEngines): void {
  if (stores.size === 0) {
    process.on('exit', finishAll);
    idleTimer = setInterval(checkIdle, IDLE_CHECK_MS).unref();
  }
  const registration = { store, reference: new WeakRef(engine), backend: engine.backend };
  store.engines.add(registration.reference);
  stores.set(store.key, store);
  engine.threadCommits = store.commits;
  registrations.set(engine, registration);
  if (engine.configuration.readOnly) dropped.register(engine, registration, registration);
  else writers.add(engine);
}

function unregister({ store, reference }: Registration): void {
  store.engines.delete(reference);
  if (store.engines.size === 0) stores.delete(store.key);
  if (stores.size > 0) return;
  process.off('exit', finishAll);
  clearInterval(idleTimer);
}

function enginesOf({ engines }: StoreEngines): Engine[] {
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

/** Throws if a new client's options conflict with those of the engine that it would share. */
function checkAgreement(engine: Engine, settings: Settings, wanted: Configuration): void {
  const present = {
    ...engine.configuration,
    locking: engine.backend.locking,
    cacheBytes: engine.cache.limitBytes,
  };
  // An option that is left out follows the first client, except `durability`: a client that expects
  // the default, strict, must not get relaxed.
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
