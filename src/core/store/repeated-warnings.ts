import type { Warning } from '../../errors.js';
import type { Topic } from '../live/late-edits/report.js';

const PRINTED_IN_FULL = 3;
const PLACES_NAMED = 50;
const LONGEST_PAUSE_MS = 60_000;
const MOST_TOPICS = 1000;

/** The warnings of one topic. */
interface Tally {
  where: string;
  seen: number;
  /** How many wait to be printed, and the first places of those. */
  held: number;
  places: string[];
  pauseMs: number;
}

/** Prints the first warnings of a kind in full, and sums up the rest after ever longer pauses. */
export class Repeats {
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

  /** Counts a warning, and tells whether it will be summed up rather than printed. */
  holdsBack({ key, where, place }: Topic): boolean {
    if (this.#tallies.size >= MOST_TOPICS) {
      this.printAll();
      this.#tallies.clear();
    }
    const tally = this.#tallies.get(key) ?? { where, seen: 0, held: 0, places: [], pauseMs: 0 };
    this.#tallies.set(key, tally);
    if (++tally.seen <= PRINTED_IN_FULL) return false;
    if (tally.places.length < PLACES_NAMED) tally.places.push(place);
    if (tally.held++ === 0) setTimeout(() => this.#sumUp(tally), tally.pauseMs).unref();
    if (!this.#isListening) process.on('exit', this.#atExit);
    return (this.#isListening = true);
  }

  printAll(): void {
    for (const tally of this.#tallies.values()) this.#sumUp(tally);
  }

  #sumUp(tally: Tally): void {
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
