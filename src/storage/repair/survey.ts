import { ignoreErrors } from '../../errors.js';
import type { Follower } from '../backend.js';
import { Damage, Disagreement } from '../damage.js';
import { JournalReader, MARK_AT, type StopReason } from '../directory/journal-reader.js';
import { recordBytes } from '../directory/record.js';
import { RecordReader } from '../directory/record-reader.js';
import { judge } from '../directory/recovery.js';
import { CHECKSUMS_ONLY, readSnapshot } from '../directory/snapshot.js';
import { asDamage, type FrozenFolder } from './frozen-folder.js';

/**
 * A follower that validates each snapshot and commit, and throws for a bad one. It throws
 * `Disagreement` for a snapshot that differs from the replayed history.
 */
export interface StoreChecker extends Follower {
  /** Resets to the empty state. From then on it accepts each snapshot without comparing it to the history. */
  restartTrustingSnapshots?(): void;
}

/** A way to reach a generation without a gap: a snapshot or the empty state, and the journals after it. */
export interface Route {
  /** The generation of the snapshot, or 0 for the empty state. */
  base: number;
  /** Each journal's first and last generation, and the offset after its last valid commit. */
  journals: { first: number; last: number; end: number }[];
  generation: number;
  /** The earliest base from which undamaged journals lead here. */
  undamagedSince: number;
  /** False if one of its files has a fault that loses no commit, such as a damaged header or a lost seal. */
  isUndamaged: boolean;
}

const routeFrom = (base: number): Route => ({
  base,
  journals: [],
  generation: base,
  undamagedSince: base,
  isUndamaged: true,
});

/** Reads every file of a store once, oldest first, and goes on past any damage. */
export class Survey {
  readonly faults: Damage[];
  /** Oddities that a crash or a running writer may explain, and that need no repair. */
  readonly notes: Damage[] = [];
  /** The route that gets furthest. */
  best = routeFrom(0);
  /** The highest generation that any file mentions. */
  highest: number;
  readonly #folder: FrozenFolder;
  readonly #follower: Follower;
  /** The route that the follower has replayed. Undefined after a gap, until a snapshot starts a new route. */
  #route: Route | undefined;
  /** The last generation in the journals so far. */
  #reached = 0;

  constructor(folder: FrozenFolder, follower: Follower) {
    const { journals, snapshots, hasIdentity } = folder.listing;
    this.#folder = folder;
    this.#follower = follower;
    this.faults = [...folder.badHeaders.values()];
    this.highest = Math.max(snapshots.at(-1) ?? 0, (journals.at(-1) ?? 1) - 1);
    if (journals[0] === 1) this.#route = this.best;
    const starts = new Set([...journals, ...snapshots.map((generation) => generation + 1)]);
    for (const first of [...starts].sort((a, b) => a - b)) {
      if (snapshots.includes(first - 1)) this.#checkSnapshot(first - 1);
      this.#checkJournal(first);
    }
    if (!this.isWhole && this.faults.every(({ path }) => path === folder.identity)) {
      const [first = 1] = journals;
      this.faults.push(
        Damage.missing(first === 1 ? folder.journal(1) : folder.snapshot(first - 1)),
      );
    }
    // A new store's identity file is published last, but before any commit. So its absence is a
    // fault only if there are commits.
    const hasCommits = this.#reached >= journals[0];
    if (!hasIdentity) (hasCommits ? this.faults : this.notes).push(Damage.missing(folder.identity));
  }

  /** Whether the best route leads to the store's last commit. */
  get isWhole(): boolean {
    return this.#route === this.best && this.best.generation >= this.highest;
  }

  /** The snapshots that differ from the replay of the history before them. */
  get disagreements(): Damage[] {
    return this.faults.filter(({ cause }) => cause instanceof Disagreement);
  }

  #checkSnapshot(generation: number): void {
    const folder = this.#folder;
    const path = folder.snapshot(generation);
    const before = this.#route?.generation === generation ? this.#route : undefined;
    const isUndamaged = !folder.badHeaders.has(path);
    if (!folder.isReadable(path) || (before && !isUndamaged)) return;
    try {
      const end = readSnapshot(folder, folder.storeIdentity, generation, this.#follower);
      if (end < folder.open(path).size()) this.notes.push(strayBytes(path, end));
    } catch (error) {
      return void this.faults.push(asDamage(error, path, 0));
    }
    const undamagedSince = before?.isUndamaged ? before.undamagedSince : generation;
    this.#route = { ...routeFrom(generation), undamagedSince, isUndamaged };
    if (generation >= this.best.generation) this.best = this.#route;
  }

  #checkJournal(first: number): void {
    const folder = this.#folder;
    const path = folder.journal(first);
    const route = this.#route?.generation === first - 1 ? this.#route : undefined;
    let journal: JournalReader | undefined;
    let isUnbroken = false;
    try {
      if (folder.isReadable(path)) {
        // A compaction that died before it sealed the old journal leaves a new one that is never used.
        if (!route && first <= this.#reached && !this.#isUsed(first)) return;
        journal = new JournalReader(folder, first, { identity: folder.storeIdentity });
        const isUndamaged = this.#readToEnd(journal, route ? this.#follower : CHECKSUMS_ONLY);
        if (route) route.isUndamaged &&= isUndamaged && !folder.badHeaders.has(path);
        isUnbroken = true;
      }
    } catch (error) {
      const damage = asDamage(error, path, journal?.end ?? 0);
      // A missing journal is noticed both from the seal and from the snapshot before it.
      if (!this.faults.some((known) => known.describe() === damage.describe()))
        this.faults.push(damage);
    }
    if (journal) {
      const { generation, end } = journal;
      this.#reached = Math.max(this.#reached, generation);
      this.highest = Math.max(this.highest, generation);
      route?.journals.push({ first, last: generation, end });
      if (route) route.generation = generation;
      if (route && generation > this.best.generation) this.best = route;
    }
    if (route && !isUnbroken) this.#route = undefined;
  }

  /** Returns whether the journal ends as it should. Throws `Damage` if commits are lost. */
  #readToEnd(journal: JournalReader, follower: Follower): boolean {
    const { journals, snapshots } = this.#folder.listing;
    const { path } = journal.file;
    if (new RecordReader(journal.file, journal.header.salt).at(MARK_AT) === 'bad')
      this.notes.push(new Damage(path, MARK_AT, 'has a torn mark, which holds no data'));
    if (this.#replay(journal, follower) === 'sealed') return this.#checkSeal(journal);
    const { end } = journal;
    const { bytes, vouched } = journal.remainder();
    const later = journals.filter((first) => first > journal.header.generation);
    const successor = later.find(
      (first) => snapshots.includes(first - 1) || this.#seemsUsed(first),
    );
    // Replay again: a running writer may have added the commits that the mark, records or later
    // files just read vouch for.
    if (this.#replay(journal, follower) === 'sealed') return this.#checkSeal(journal);
    const { generation } = journal;
    const elsewhere = Math.max(snapshots.at(-1) ?? 0, (later.at(-1) ?? 0) - 1);
    const proven = successor === generation + 1 ? vouched : Math.max(vouched, elsewhere);
    const isBlank = bytes === 0 || journal.end > end;
    this.highest = Math.max(this.highest, vouched);
    const verdict = judge({ generation, vouched: proven, isBlank, successor });
    const at = (problem: string) => new Damage(path, journal.end, problem);
    if (verdict === 'corrupt') throw at(`has lost the synced commit ${generation + 1}`);
    if (verdict === 'unsealed') this.faults.push(at('has lost its seal'));
    if (verdict === 'torn')
      this.notes.push(at(`has ${bytes} bytes of a write that is under way or was cut short`));
    return verdict !== 'unsealed';
  }

  #replay(journal: JournalReader, follower: Follower): StopReason {
    try {
      return journal.replay(follower, Infinity);
    } catch (error) {
      if (error instanceof Damage) {
        ignoreErrors(() => (this.highest = Math.max(this.highest, journal.remainder().vouched)));
      }
      throw error;
    }
  }

  #checkSeal(journal: JournalReader): true {
    const folder = this.#folder;
    const { generation, file, end } = journal;
    if (new RecordReader(file, journal.header.salt).remainderFrom(end).bytes > recordBytes(0))
      this.notes.push(strayBytes(file.path, end + recordBytes(0)));
    const { journals, snapshots } = folder.listing;
    if (journals.includes(generation + 1)) return true;
    // If the seal was written after we listed the files, the next journal is not in our listing.
    const isNewest = journals.at(-1)! <= generation && (snapshots.at(-1) ?? 0) < generation;
    const hasMovedOn = () => folder.list().journals.some((first) => first > generation);
    // Ask twice: a listing made during a compaction can miss both the file that is added and the one removed.
    if (isNewest && (hasMovedOn() || hasMovedOn())) return true;
    throw Damage.missing(folder.journal(generation + 1));
  }

  #isUsed(first: number): boolean {
    const folder = this.#folder;
    return (
      new JournalReader(folder, first, { identity: folder.storeIdentity }).remainder().bytes > 0
    );
  }

  /** A journal that cannot be read counts as unused here. It is reported when the survey gets to it. */
  #seemsUsed(first: number): boolean {
    let isUsed = false;
    ignoreErrors(() => (isUsed = this.#isUsed(first)));
    return isUsed;
  }
}

/**
 * Surveys a store. If a snapshot and the history disagree, the history wins, unless that would lose
 * later commits which can only be applied to the snapshot.
 */
export function surveyOf(folder: FrozenFolder, checker: StoreChecker): Survey {
  const survey = new Survey(folder, checker);
  if (survey.isWhole || survey.disagreements.length === 0 || !checker.restartTrustingSnapshots)
    return survey;
  checker.restartTrustingSnapshots();
  const trusting = new Survey(folder, checker);
  if (trusting.best.generation <= survey.best.generation) return survey;
  for (const { path, message } of survey.disagreements) {
    trusting.notes.push(
      new Damage(
        path,
        0,
        `${message}, but later commits can be applied only to the snapshot. Check that value`,
      ),
    );
  }
  return trusting;
}

function strayBytes(path: string, offset: number): Damage {
  return new Damage(path, offset, 'has bytes after its end, which nothing reads');
}
