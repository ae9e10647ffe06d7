import type { Store } from '../../core/collections/store.js';
import { toPlain } from '../../core/live/to-plain.js';
import { codeOf, cutAt } from '../../errors.js';
import { collectionName, Jobs } from '../../queue/jobs.js';
import { count, output, print } from '../output.js';
import { valueAt } from '../transfer/contents.js';
import { toText } from '../transfer/lines.js';

/** A job's data and error are cut to this length, except with `--json`. */
const MOST_CHARACTERS = 200;

const cut = (text: string) => cutAt(text, MOST_CHARACTERS);

/**
 * Prints the failed jobs. Their data is shown in the JSON notation of exports, since the command does not
 * have the program's registered classes.
 */
export function printFailed(store: Store, name: string): void {
  const jobs = Jobs.open(store, name);
  const field = (id: number, key: string) =>
    valueAt(store, collectionName(name, 'jobs'), [[id], [key]]);
  for (const id of jobs.failedIds) {
    const { attempts = 0, error } = jobs.get(id);
    const data = field(id, 'data');
    const describePath = () => `The job ${id}`;
    if (output.isJson) {
      print(
        toText({ id, attempts, data, error: jsonOf(error) ?? field(id, 'error') }, describePath),
      );
    } else {
      const isText = error instanceof Error || typeof error === 'string';
      const reason = isText ? String(toPlain(error)) : toText(field(id, 'error'), describePath);
      print(`Job ${id}, after ${count(attempts, 'attempt')}: ${cut(reason)}`);
      print(`  ${cut(toText(data, describePath))}`);
    }
  }
  if (jobs.failedIds.size === 0 && !output.isJson) print('No job has failed.');
}

function jsonOf(error: unknown) {
  if (!(error instanceof Error)) return undefined;
  const code = codeOf(error) ?? null;
  return { name: error.name, message: error.message, code, stack: error.stack ?? null };
}
