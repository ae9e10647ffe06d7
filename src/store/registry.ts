import { quote } from '../codec/path.js';
import { checkDefinition } from '../codec/register.js';
import { TypeRegistry } from '../codec/types.js';
import { messageOf } from '../errors.js';
import type { BackendSource } from '../journal/backend.js';
import { type Client, type Configuration, Engine } from './engine.js';
import { invalid, type Settings } from './options.js';
import { noteExit, printRepeats } from './warnings.js';

/** The open engines of this thread, by store. */
const engines = new Map<string, Set<Engine>>();
const keys = new WeakMap<Engine, string>();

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
  const siblings = engines.get(key) ?? new Set();
  const shared = configuration.readOnly ? undefined : [...siblings].findLast(isShareable);
  if (shared) checkAgreement(shared, settings, configuration);
  for (const type of types) shared?.types.check(type);

  const engine = shared ?? new Engine(source, configuration);
  for (const type of types) engine.types.add(type);
  if (engines.size === 0) process.on('exit', finishAll);
  engines.set(key, (engine.siblings = siblings.add(engine)));
  keys.set(engine, key);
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
    if (engine.isClosed) engine.siblings.delete(engine);
    if (engine.siblings.size === 0) engines.delete(keys.get(engine) ?? '');
    if (engines.size === 0) process.off('exit', finishAll);
  }
}

function configure(settings: Settings): Configuration {
  const {
    durability = 'strict',
    at,
    history = 1,
    lockTimeout = 30_000,
    locking,
    lateEdits = 'sample',
  } = settings;
  const { readOnly = at !== undefined } = settings;
  if (at !== undefined && !readOnly)
    throw invalid('The past cannot be changed: leave readOnly: false out when you give at.');
  return { durability, readOnly, at, history, lockTimeout, locking, lateEdits };
}

function isShareable({ configuration, backend, draft }: Engine): boolean {
  return (
    !configuration.readOnly && !backend.isBroken && (draft !== undefined || backend.isInPlace())
  );
}

function checkAgreement(engine: Engine, settings: Settings, wanted: Configuration): void {
  const present = { ...engine.configuration, locking: engine.backend.locking };
  // An option that is left out follows the first opening, but nobody gets less safety than they expect.
  const given = { ...settings, durability: wanted.durability };
  for (const name of ['durability', 'history', 'lockTimeout', 'locking', 'lateEdits'] as const) {
    if (given[name] === undefined || given[name] === present[name]) continue;
    throw invalid(
      `${engine.backend.location} is already open in this thread with ${name}: ${quote(present[name])}, so it cannot have ${quote(given[name])} as well. Give both the same options, or close the other first.`,
    );
  }
}

function finishAll(): void {
  noteExit();
  for (const engine of [...engines.values()].flatMap((siblings) => [...siblings])) {
    try {
      engine.finish();
    } catch (error) {
      engine.warnings.send({ code: 'PERDURE_SYNC_FAILED', message: messageOf(error) });
    }
  }
  printRepeats();
}
