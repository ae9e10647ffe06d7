import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises';
import { type Command, Option } from 'commander';
import type { Store } from '../../core/collections/store.js';
import type { CommitEvent } from '../../core/store/events.js';
import { codeOf, PerdureError } from '../../errors.js';
import { spellPrimitive } from '../../files/formats/primitives.js';
import type { BackendOptions } from '../../storage/backend.js';
import { parseStore, storeCommand, wholeNumber } from '../arguments.js';
import { flush, output, print } from '../output.js';
import { spellPath } from '../paths.js';
import { closing, type StoreArgument } from '../store-argument.js';
import { isInPlace } from '../transfer/contents.js';

/**
 * How many commits are read before they are printed. Until then, their changes stay in memory and
 * their journals stay open.
 */
const BATCH_COMMITS = 16;
const DELETION_CHECK_MS = 500;
const MOST_OPEN_TRIES = 5;

interface LogFlags {
  since?: number;
  last?: number;
  follow?: boolean;
}

export function addLog(program: Command): void {
  const last = new Option('-n, --last <count>', 'only the latest commits').argParser(wholeNumber);
  storeCommand(program, 'log', 'list the kept generations and their changes, oldest first')
    .option('--since <generation>', 'only the commits after this generation', wholeNumber)
    .addOption(last.conflicts('since'))
    .option('-f, --follow', 'go on printing commits as they are made')
    .action((argument: string, options: LogFlags) => log(parseStore(argument), options));
}

async function log(storeArgument: StoreArgument, options: LogFlags): Promise<void> {
  const { store, limit, latest, names } = openInThePast(storeArgument, options);
  const isName = (text: string) => names.has(text) || !!store.engine.state.named(text);
  try {
    store.subscribe((commit) => printCommit(commit, isName));
    while (limit.at !== undefined && limit.at < latest) {
      limit.at = Math.min(limit.at + BATCH_COMMITS, latest);
      try {
        store.refresh();
      } catch (error) {
        if (codeOf(error) !== 'PERDURE_NOT_FOUND') throw error;
        // Compactions have removed the commits that come next, so skip to the present.
        limit.at = undefined;
        store.refresh();
      }
      await nextTurn();
    }
    if (!options.follow) return;
    limit.at = undefined;
    store.subscribe(flush);
    for (flush(); isInPlace(store);) await sleep(DELETION_CHECK_MS);
    const problem = `${store.location} was deleted, replaced or repaired. Run the command again.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  } finally {
    store.close();
  }
}

/**
 * Opens the store at the generation before the first commit to print. The returned `limit` is the
 * backend's own options object. The backend reads no further than `limit.at`, and checks it at each read,
 * so raising it lets the store advance to later generations.
 */
function openInThePast(
  storeArgument: StoreArgument,
  { since, last = Infinity }: LogFlags,
): { store: Store; limit: Pick<BackendOptions, 'at'>; latest: number; names: Set<string> } {
  for (let tries = 1; ; tries++) {
    const { generation, oldestGeneration, collections } = closing(storeArgument.read(), (store) =>
      store.stats(),
    );
    const names = new Set(collections.map(({ name }) => name));
    let limit: Pick<BackendOptions, 'at'> = { at: undefined };
    try {
      const store = storeArgument.read(since ?? Math.max(generation - last, oldestGeneration), {
        ...storeArgument.source,
        open: (options, follower) => storeArgument.source.open((limit = options), follower),
      });
      return { store, limit, latest: generation, names };
    } catch (error) {
      // A compaction may have removed the oldest generations since they were looked up.
      const wasCompactedAway = codeOf(error) === 'PERDURE_NOT_FOUND' && since === undefined;
      if (!wasCompactedAway || tries === MOST_OPEN_TRIES) throw error;
    }
  }
}

function printCommit(
  { generation, changes }: CommitEvent,
  isName: (text: string) => boolean,
): void {
  if (output.isJson) {
    const spelt = changes.map((change) => ({ ...change, path: change.path.map(spellPrimitive) }));
    return print(JSON.stringify({ generation, changes: spelt }));
  }
  const line = (type: string, text: string) =>
    print(`${String(generation).padStart(8)}  ${type.padEnd(7)}  ${text}`);
  if (changes.length === 0) line('-', '(no collection changed)');
  for (const { type, collection, path } of changes) {
    line(
      type,
      type === 'reset' ? '(the commits up to here are gone)' : spellPath(collection, path, isName),
    );
  }
}
