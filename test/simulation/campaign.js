import assert from 'node:assert/strict';
import { indexEagerly, indexLoads, setChunkBytes } from '../core/features/pressure.js';
import { seeded, turn } from '../support/index.js';
import { ACTIVITIES } from './callers.js';
import { FAULTS } from './faults.js';
import { controlFreeing } from './freeing.js';
import { discard, INDEX, open, PATH, Workload } from './workload.js';

/**
 * After a fault, a power cut is tried at this many of the next disk changes. After those, it is tried
 * only at a confirmation: a moment when a process is told that its data is safe from power loss.
 */
const CUTS_AFTER_FAULT = 12;

/**
 * Runs a seed's workload once without a fault, and checks a power cut after every change to the disk.
 * Then reruns it for each pair of a disk call and a fault that applies to that call, or for one pair
 * in `thinning`. With `isBig`, the default for three seeds in four, the store behaves as if it were
 * far bigger than its cache.
 */
export async function simulate(seed, options = {}) {
  const { totals = newTotals(), thinning = 1, strikes = () => true } = options;
  const settings = { wrap: (_name, call) => call, isBig: seed % 4 !== 0, ...options };
  const { calls } = await runOnce(seed, undefined, totals, settings);
  const random = seeded(seed);
  for (const [at, { name, args, activity }] of calls.entries()) {
    for (const [kind, { applies }] of Object.entries(FAULTS)) {
      if (!applies(name, args) || !strikes(kind, name, activity) || random(thinning) !== 0)
        continue;
      await runOnce(seed, { at, kind }, totals, settings);
      totals.faults[kind]++;
      if (activity) totals.during[activity][kind]++;
      // Finalizers run only between turns, and until then they keep each simulated disk in memory.
      await turn();
    }
  }
  totals.seeds++;
  return totals;
}

/** Parses a script such as `0 commit, 1 close`. Each step is a process's number and a `Workload` method. */
export const steps = (text) => text.split(', ').map((step) => [Number(step[0]), step.slice(2)]);

export function newTotals() {
  const byFault = () => Object.fromEntries(Object.keys(FAULTS).map((kind) => [kind, 0]));
  const during = Object.fromEntries([...ACTIVITIES.values()].map((name) => [name, byFault()]));
  // How often a power cut left an index file that the next open used or ignored, or an unfinished one.
  const indexes = { used: 0, ignored: 0, unfinished: 0 };
  return { seeds: 0, states: 0, inRecovery: 0, faults: byFault(), during, indexes };
}

async function runOnce(seed, fault, totals, settings) {
  const random = seeded(seed * 7919 + (fault?.at ?? -1));
  // Salts and temporary names follow the seed too, so that a failure replays byte for byte.
  // They must differ between the faults at one call. The thread remembers the lease token of a process
  // killed in an earlier run as left over, and would take the lease from a holder with the same token.
  const mask = Object.keys(FAULTS).indexOf(fault?.kind) + 1;
  crypto.getRandomValues = (bytes) => bytes.map(() => random(256) ^ mask);
  // `Math.random` seeds the hash tables, and an index file stores those seeds.
  const [realRandom, forHashes] = [Math.random, seeded(seed)];
  Math.random = () => forHashes(2 ** 32) / 2 ** 32;
  const endFreeing = controlFreeing();
  indexEagerly(settings.isBig);
  if (settings.isBig) setChunkBytes(200);
  const work = new Workload(seed, fault, settings);
  const checker = new Checker(work, random, totals, settings);
  let cutsLeft = settings.cutsAfterFault ?? CUTS_AFTER_FAULT;
  work.onChange = (isConfirmation) => {
    if (!fault) checker.capture(work.disk, work.durable, [0, 100, 50, 85]);
    else if (work.hasStruck && (cutsLeft-- > 0 || isConfirmation)) {
      checker.capture(work.disk, work.durable, isConfirmation ? [0] : [50, 85]);
    }
  };
  work.onClosed = (version) => checker.captureClosed(version);
  try {
    await work.run();
    assert.equal(work.hasStruck, fault !== undefined, 'the fault has not struck');
    checker.capture(work.disk, work.durable, [0]);
    checker.checkAll();
    return work;
  } catch (cause) {
    const where = fault ? `${fault.kind} at call ${fault.at}` : 'no fault';
    const steps = work.trace.slice(0, checker.stepsBefore).join('\n');
    throw new Error(
      `Seed ${seed} fails with ${where}: ${cause.message}\n${steps}\nReplay: npm run test:crash -- --seed ${seed}`,
      { cause },
    );
  } finally {
    delete crypto.getRandomValues;
    Math.random = realRandom;
    endFreeing();
    indexEagerly(false);
    setChunkBytes();
  }
}

/** Collects the disks that power cuts would leave, and checks the store on each after the workload has run. */
class Checker {
  stepsBefore = Infinity;
  #states = [];
  #work;
  #random;
  #totals;
  #wrap;
  #isBig;

  constructor(work, random, totals, { wrap, isBig }) {
    this.#isBig = isBig;
    this.#work = work;
    this.#random = random;
    this.#totals = totals;
    this.#wrap = wrap;
  }

  capture(from, floor, percents, isInRecovery = false) {
    // Nothing changes a backup once it has ended, so it is checked only a few more times.
    const backups = this.#work.backups
      .filter((each) => !isInRecovery && (!each.hasEnded || each.checksLeft-- > 0))
      .map((each) => [each, each.isDone]);
    for (const percent of percents) {
      const disk = from.afterCut(this.#random, percent);
      this.#add(() => {
        for (const [backup, isDone] of backups) this.#checkBackup(disk, backup, isDone);
        this.#checkStore(disk, floor, isInRecovery);
      });
      if (disk.wasCertain) return;
    }
  }

  /** Once a store is closed, damage to its last commit must not be mistaken for a torn write and dropped. */
  captureClosed(version) {
    const disk = this.#work.disk.afterCut(this.#random, 0);
    this.#add(() => {
      const { entries } = disk.find(PATH) ?? assert.fail('the store is lost');
      const name = [...entries.keys()]
        .filter((each) => each.endsWith('.journal'))
        .sort()
        .at(-1);
      const position = entries.get(name).durable.findLastIndex((byte) => byte !== 0);
      entries.get(name).change({ data: Buffer.of(0xff), position });
      this.#read(disk, PATH, version, ['PERDURE_CORRUPT']);
    });
  }

  checkAll() {
    for (let state; (state = this.#states.pop()); this.#totals.states++) {
      this.stepsBefore = state.stepsBefore;
      state.check();
    }
  }

  #add(check) {
    this.#states.push({ check, stepsBefore: Math.min(this.stepsBefore, this.#work.trace.length) });
  }

  /** Checks that the store opens without repair, has every confirmed commit, and durably stores a new one. */
  #checkStore(disk, floor, isInRecovery) {
    const { model, options } = this.#work;
    const process = disk.mount();
    const cutsRecovery = !isInRecovery && this.#random(40) === 0;
    if (isInRecovery) this.#totals.inRecovery++;
    disk.hook = (_process, name, args, call) => {
      const { version } = disk;
      const result = this.#wrap(name, call)(...args);
      if (cutsRecovery && disk.version !== version) this.capture(disk, floor, [60], true);
      return result;
    };
    const { indexes } = this.#totals;
    const hasIndex = disk.find(INDEX) !== undefined;
    if (disk.find(`${INDEX}.tmp`)) indexes.unfinished++;
    indexEagerly(this.#isBig && cutsRecovery);
    let store, added;
    try {
      const loadsBefore = indexLoads.count;
      store = open(process, options);
      if (hasIndex) indexes[indexLoads.count > loadsBefore ? 'used' : 'ignored']++;
      const recovered = model.recognise(store, floor);
      added = store.transaction(() => model.extend(store, recovered));
    } finally {
      discard(process, store);
    }
    const left = disk.afterCut(this.#random, 0);
    // Sometimes delete the index file, which could hide damage that a full replay would find.
    if (hasIndex && this.#random(2)) left.find(PATH).entries.delete('perdure.index');
    this.#read(left, PATH, added, []);
  }

  /** A finished backup is whole. An unfinished one is whole or refused, and never an empty store. */
  #checkBackup(disk, { path, version }, isDone) {
    const refusals = ['NOT_FOUND', 'NOT_A_STORE', 'CORRUPT'].map((code) => `PERDURE_${code}`);
    const found = this.#read(disk, path, version, isDone ? [] : refusals);
    assert.equal(found ?? version, version);
  }

  #read(disk, path, floor, refusals) {
    const process = disk.mount();
    let store;
    try {
      store = open(process, { readOnly: true }, path);
      return this.#work.model.recognise(store, floor);
    } catch (error) {
      if (!refusals.includes(error.code)) throw error;
    } finally {
      discard(process, store);
    }
  }
}
