import type { Warning } from '../../errors.js';
import { outsideLocks } from '../live/holdings.js';
import { topicOf } from '../live/late-edits/report.js';
import { afterRun } from '../live/run.js';
import { RepeatedWarnings } from './repeated-warnings.js';

export type WarningHandler = (warning: Warning) => void;

let isExiting = false;

const repeats = new RepeatedWarnings(print, noteExit);

/**
 * Called when the process exits. `process.emitWarning` prints in a later tick, which will not come,
 * so warnings must go out at once.
 */
export function noteExit(): void {
  isExiting = true;
}

/** What happens to a warning when no `onWarning` is given. */
export function emitWarning(warning: Warning): void {
  const topic = topicOf(warning);
  if (!topic || !repeats.holdsBack(topic)) print(warning);
}

/** Prints what has been held back, as the last thing before an exit. */
export function printRepeats(): void {
  repeats.printAll();
}

function print({ code, message }: Warning): void {
  if (!isExiting) return process.emitWarning(message, { code });
  process.emit('warning', Object.assign(new Error(message), { name: 'Warning', code }));
}

/** Calls a user's callback. What it throws becomes an uncaught exception, and does not reach the caller. */
export function callUserCallback<T>(callback: (argument: T) => void, argument: T): void {
  try {
    callback(argument);
  } catch (error) {
    process.nextTick(() => {
      throw error;
    });
  }
}

/**
 * Delivers an engine's warnings. They are held back while the backend is at work, since a handler
 * may use the store.
 */
export class Warnings {
  readonly #handlers: () => WarningHandler[];
  readonly #waiting: Warning[] = [];

  constructor(handlers: () => WarningHandler[]) {
    this.#handlers = handlers;
  }

  /** Queues a warning until the next `deliver`, or at the latest until the end of the run. */
  readonly hold = (warning: Warning): void => {
    if (this.#waiting.push(warning) === 1) afterRun(() => this.deliver());
  };

  readonly send = (warning: Warning): void => {
    this.hold(warning);
    this.deliver();
  };

  deliver(): void {
    if (this.#waiting.length === 0) return;
    for (const warning of this.#waiting.splice(0)) {
      for (const handler of new Set(this.#handlers()))
        outsideLocks(() => callUserCallback(handler, warning));
    }
  }
}
