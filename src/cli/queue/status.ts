import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import type { Counts } from '../../queue/jobs.js';
import type { Queue } from '../../queue/queue.js';
import { escapeControls, flush, output, printResult, printText } from '../output.js';
import { barOf } from '../progress.js';

const SAMPLE_MS = 1000;
const REDRAW_MS = 250;
/** The rate is averaged over this much of the recent past. */
const WINDOW_MS = 30_000;

interface QueueStatus extends Counts {
  name: string;
  /** How many jobs finish or fail each second. Null until it has been measured. */
  perSecond: number | null;
  secondsLeft: number | null;
}

const leftOf = ({ waiting, delayed, active }: Counts) => waiting + delayed + active;
const number = (value: number, digits?: number) =>
  value.toLocaleString('en', { maximumSignificantDigits: digits });

/** Measures a queue's rate from repeated samples of its counts. */
class RateMeter {
  readonly #name: string;
  readonly #queue: Queue;
  #samples: { at: number; ended: number; left: number }[] = [];

  constructor([name, queue]: [string, Queue]) {
    this.#name = name;
    this.#queue = queue;
  }

  sample(): QueueStatus {
    const counts = this.#queue.counts();
    const now = { at: performance.now(), ended: counts.done + counts.failed, left: leftOf(counts) };
    const last = this.#samples.at(-1);
    // Start again if the queue was empty, which says nothing of its rate, or if a retry has lowered
    // the count of ended jobs.
    if (last && (last.left === 0 || last.ended > now.ended)) this.#samples = [];
    this.#samples = [...this.#samples.filter(({ at }) => now.at - at <= WINDOW_MS), now];
    const [first] = this.#samples;
    const perSecond =
      first === now ? null : (1000 * (now.ended - first.ended)) / (now.at - first.at);
    const secondsLeft = perSecond ? Math.ceil(now.left / perSecond) : null;
    return { name: this.#name, ...counts, perSecond, secondsLeft };
  }
}

/** Prints the status once. If a queue has jobs to run, this takes a second, to measure the rate. */
export async function printStatus(queues: Map<string, Queue>): Promise<void> {
  const meters = Array.from(queues, (entry) => new RateMeter(entry));
  let statuses = meters.map((meter) => meter.sample());
  if (statuses.some(({ waiting, active }) => waiting + active > 0)) {
    await sleep(SAMPLE_MS);
    statuses = meters.map((meter) => meter.sample());
  }
  for (const status of statuses) printResult(status, linesOf(status));
}

/** On a terminal, redraws the status in place. Otherwise, prints it each second if the counts have changed. */
export async function watchStatus(queues: Map<string, Queue>): Promise<never> {
  const meters = Array.from(queues, (entry) => new RateMeter(entry));
  const isLive = isatty(1) && process.env.TERM !== 'dumb' && !output.isJson;
  const show = isLive ? redrawing() : printingChanges();
  for (; ; await sleep(isLive ? REDRAW_MS : SAMPLE_MS)) show(meters.map((meter) => meter.sample()));
}

function redrawing(): (statuses: QueueStatus[]) => void {
  let drawn = 0;
  return (statuses) => {
    // A line that wraps or scrolls away could not be erased.
    const { columns, rows } = process.stdout;
    const lines = statuses
      .flatMap(linesOf)
      .slice(0, (rows || 24) - 1)
      .map((line) => escapeControls(line).slice(0, (columns || 80) - 1));
    const up = drawn > 0 ? `\x1b[${drawn}A` : '';
    // Line wrapping is turned off while drawing, since a name may have double-width characters.
    printText(`${up}\r\x1b[?7l${lines.map((line) => `${line}\x1b[K\n`).join('')}\x1b[?7h`);
    drawn = lines.length;
  };
}

function printingChanges(): (statuses: QueueStatus[]) => void {
  const printed = new Map<string, string>();
  return (statuses) => {
    for (const status of statuses) {
      const counts = countsLineOf(status);
      if (printed.get(status.name) !== counts) printResult(status, linesOf(status));
      printed.set(status.name, counts);
    }
    flush();
  };
}

function linesOf(status: QueueStatus): string[] {
  const ended = status.done + status.failed;
  const total = ended + leftOf(status);
  const progress = `${barOf(total === 0 ? 0 : ended / total)}  ${number(ended)} of ${number(total)}`;
  return [
    `Queue ${status.name}`,
    `  ${progress}`,
    `  ${countsLineOf(status)}`,
    `  ${paceOf(status)}`,
  ];
}

function countsLineOf(counts: Counts): string {
  const states = ['waiting', 'delayed', 'active', 'done', 'failed'] as const;
  return states.map((state) => `${number(counts[state])} ${state}`).join(', ');
}

function paceOf(status: QueueStatus): string {
  const { waiting, active, perSecond, secondsLeft } = status;
  if (leftOf(status) === 0) return 'No job is left.';
  if (perSecond && secondsLeft)
    return `${number(perSecond, 3)} jobs a second, about ${durationOf(secondsLeft)} left`;
  if (waiting + active === 0) return 'No job is due yet.';
  if (perSecond === null) return 'Measuring the rate...';
  return active === 0
    ? 'No worker is taking jobs.'
    : 'No job has ended lately, so the rate is unknown.';
}

function durationOf(seconds: number): string {
  if (seconds < 120) return `${seconds} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return `${number(Math.round(seconds / 3600))} h`;
}
