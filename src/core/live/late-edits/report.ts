// The text of the `PERDURE_LATE_EDIT` warnings.

import type { Warning } from '../../../errors.js';
import type { Primitive } from '../../codec/format.js';
import { describePlace } from '../../state/ancestry.js';
import { collectionOf } from '../../state/collection.js';
import type { Child } from '../../state/node.js';

const CURE =
  "Change the live value that get() or getOrInsert() returns, or open the store with lateEdits: 'save', which saves a change that is made before the event loop turns";

/** For each kind of lost edit, what the message says after the place. `where` names the store. */
const PROBLEMS = {
  original: (where: string) =>
    `was changed after it was stored${where}, and the store holds a copy without that change. ${CURE}`,
  field: () =>
    'was changed after it was stored, and the file holds a copy without that change. Read the field again, and change that live value',
  binary: (where: string) =>
    `was read as a copy${where} and then changed, so the change is not saved. Assign the copy back`,
  instance: (where: string) =>
    `was changed outside its mutators${where}, so the change is not saved. List the method that changes it in the mutators of its type`,
  conflict: (where: string) =>
    `was changed both through the original and${where}, by a live value or another process. The store keeps what it had, and the change to the original is not saved. Make all changes through the live value that get() or getOrInsert() returns`,
  failure: (where: string) =>
    `was changed after it was stored${where}, and that change could not be saved`,
};

export type LostEditCause = keyof typeof PROBLEMS;

/** A change that is not saved. */
export interface LostEdit {
  problem: LostEditCause;
  place: Child;
  /** The path from `place` to the changed value. */
  keys?: Primitive[];
  /** The line of the user's code that stored the object. */
  line?: string;
  /** The message of the error that kept the change from being saved. */
  reason?: string;
}

/** What `RepeatedWarnings` needs to sum up many warnings in one line. */
export interface WarningTopic {
  /** The same for warnings that have one cause. */
  key: string;
  where: string;
  place: string;
}

const topics = new WeakMap<Warning, WarningTopic>();

export function topicOf(warning: Warning): WarningTopic | undefined {
  return topics.get(warning);
}

/** Builds the warning. `store` is undefined for a model, where the value's path already names the file. */
export function warningFor(edit: LostEdit, store: string | undefined): Warning {
  const { line, reason } = edit;
  const problem = edit.problem === 'original' && store === undefined ? 'field' : edit.problem;
  const place = describePlace(edit.place, edit.keys);
  const where = (store === undefined ? '' : ` in ${store}`) + (line ? ` by ${line}` : '');
  const ending = reason ? `: ${reason.replace(/\.$/, '')}.` : '.';
  const message = `The value at ${place} ${PROBLEMS[problem](where)}${ending}`;
  const warning: Warning = { code: 'PERDURE_LATE_EDIT', message };
  const collection = store === undefined ? '' : collectionOf(edit.place)?.name;
  topics.set(warning, { key: `${problem} ${collection}${where}`, where, place });
  return warning;
}

const MAX_FRAMES = 40;

/**
 * The file, line and column of the nearest caller outside perdure. Undefined if the caller is bundled
 * into one file with perdure.
 */
export function callingLine(): string | undefined {
  const { stackTraceLimit } = Error;
  // `Reflect.set` does not throw where the runtime has frozen `Error`.
  Reflect.set(Error, 'stackTraceLimit', MAX_FRAMES);
  const stack = String(new Error().stack);
  Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  const frames = [...stack.matchAll(/^ +at (?:.*? \()?((.+):\d+:\d+)\)?$/gm)];
  // The first frame is this function. With source maps it names this source file, and cutting off the
  // end leaves the folder of all perdure's sources. Without them it names the built file.
  const own = frames[0]?.[2].replace(/core.live.late-edits.report\.[jt]s$/, '');
  return frames.find(([, , file]) => !file.startsWith(own) && !file.startsWith('node:'))?.[1];
}
