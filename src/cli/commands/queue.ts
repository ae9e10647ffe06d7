import type { Command } from 'commander';
import type { Store } from '../../core/collections/store.js';
import { invalid, PerdureError, quote } from '../../errors.js';
import { queuesIn } from '../../queue/jobs.js';
import { openQueue } from '../../queue/queue.js';
import {
  lockTimeoutOption,
  parseStore,
  storeCommand,
  wholeNumber,
  type WriteFlags,
} from '../arguments.js';
import { count, printResult } from '../output.js';
import { findName } from '../paths.js';
import { printFailed } from '../queue/failed.js';
import { printStatus, watchStatus } from '../queue/status.js';
import { closing } from '../store-argument.js';

interface QueueFlags extends WriteFlags {
  name?: string;
  watch?: boolean;
}

export function addQueue(program: Command): void {
  const queue = program
    .command('queue')
    .description('show a work queue, and retry its failed jobs');
  const command = (name: string, description: string, byDefault = "the store's only one") =>
    storeCommand(queue, name, description).option(
      '--name <name>',
      `which queue (default: ${byDefault})`,
    );

  command('status', 'count the jobs, and show the rate and the time left', 'all')
    .option('-w, --watch', 'go on until interrupted')
    .action(async (argument: string, { name, watch }: QueueFlags) => {
      const store = parseStore(argument).read();
      try {
        const queues = new Map(
          namesIn(store, name).map((name) => [name, openQueue(store, { name })]),
        );
        await (watch ? watchStatus(queues) : printStatus(queues));
      } finally {
        store.close();
      }
    });

  command('failed', 'list the jobs that have used up their attempts').action(
    (argument: string, { name }: QueueFlags) =>
      closing(parseStore(argument).read(), (store) => printFailed(store, onlyNameIn(store, name))),
  );

  command('retry', 'put failed jobs back in the queue, with their attempts reset')
    .argument('[ids...]', 'the jobs (default: all)', (id, ids: number[] = []) => [
      ...ids,
      wholeNumber(id),
    ])
    .addOption(lockTimeoutOption())
    .action((argument: string, ids: number[], { name, lockTimeout }: QueueFlags) => {
      closing(parseStore(argument).write({ lockTimeout }), (store) => {
        const retried = retry(store, onlyNameIn(store, name), ids);
        printResult({ retried }, [`Put ${count(retried, 'failed job')} back.`]);
      });
    });
}

function retry(store: Store, name: string, ids: number[]): number {
  const queue = openQueue(store, { name });
  if (ids.length === 0) return queue.retry();
  const distinct = [...new Set(ids)];
  store.transaction(() => {
    const unknown = distinct.find((id) => queue.retry(id) === 0);
    if (unknown === undefined) return;
    const problem = `The queue ${quote(name)} has no failed job ${unknown}, and nothing was changed. perdure queue failed lists them.`;
    throw new PerdureError('PERDURE_NOT_FOUND', problem);
  });
  return distinct.length;
}

/**
 * The wanted queue's name, or all names if `wanted` is undefined. Throws if there is no such queue, so
 * that the command does not create it.
 */
function namesIn(store: Store, wanted: string | undefined): string[] {
  const all = queuesIn(store);
  const names = wanted === undefined ? all : all.filter((name) => name === findName(all, wanted));
  if (names.length > 0) return names;
  const problem =
    all.length === 0
      ? `${store.location} holds no queue. Check the path, or start a program that calls openQueue.`
      : `${store.location} has no queue ${quote(wanted)}. It has ${all.map(quote).join(', ')}.`;
  throw new PerdureError('PERDURE_NOT_FOUND', problem);
}

function onlyNameIn(store: Store, wanted: string | undefined): string {
  const names = namesIn(store, wanted);
  if (names.length === 1) return names[0];
  const problem = `${store.location} has the queues ${names.map(quote).join(', ')}. Choose one with --name.`;
  throw invalid(problem);
}
