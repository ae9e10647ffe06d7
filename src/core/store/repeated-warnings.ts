import type { Warning } from '../../errors.js';
import type { WarningTopic } from '../live/late-edits/report.js';

const PRINTED_IN_FULL = 3;
const MAX_PLACES_NAMED = 50;
const LONGEST_PAUSE_MS = 60_000;
const MAX_TOPICS = 1000;

/** Counts the warnings that have one cause. */
interface Tally {
  where: string;
  seen: number;
  /** How many warnings await the next summary. `places` has the paths of the first few. */
  held: number;
  places: string[];
  pauseMs: number;
}

/**
 * Limits repeated warnings about late edits. The first few of each cause are printed in full, and
 * the rest are summarised at growing intervals.
 */
export class RepeatedWarnings {
  readonly #tallies = new Map<string, Tally>();
  readonly #print: (warning: Warning) => void;
  readonly #atExit: () => void;
  #isListening = false;

  constructor(print: (warning: Warning) => void, noteExit: () => void) {
    this.#print = print;
    this.#atExit = () => {
      noteExit();
      this.printAll();
    };
  }

  /** Counts a warning. Returns true if it will be part of a summary, and must not be printed now. */
  holdsBack({ key, where, place }: WarningTopic): boolean {
    if (this.#tallies.size >= MAX_TOPICS) {
      this.printAll();
      this.#tallies.clear();
    }
    const tally = this.#tallies.get(key) ?? { where, seen: 0, held: 0, places: [], pauseMs: 0 };
    this.#tallies.set(key, tally);
    if (++tally.seen <= PRINTED_IN_FULL) return false;
    if (tally.places.length < MAX_PLACES_NAMED) tally.places.push(place);
    if (tally.held++ === 0) setTimeout(() => this.#printSummary(tally), tally.pauseMs).unref();
    if (!this.#isListening) process.on('exit', this.#atExit);
    return (this.#isListening = true);
  }

  printAll(): void {
    for (const tally of this.#tallies.values()) this.#printSummary(tally);
  }

  #printSummary(tally: Tally): void {
    const { held, places, where, pauseMs } = tally;
    if (held === 0) return;
    const others = held > places.length ? `, and ${held - places.length} others` : '';
    const count = held === 1 ? '1 more change was' : `${held} more changes were`;
    const message = `${count} not saved${where}, for the same reason: ${places.join(', ')}${others}. The option onWarning gets a warning for each.`;
    tally.held = 0;
    tally.places = [];
    tally.pauseMs = Math.min(Math.max(2 * pauseMs, 1000), LONGEST_PAUSE_MS);
    this.#print({ code: 'PERDURE_LATE_EDIT', message });
  }
}
