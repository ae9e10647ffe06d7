import assert from 'node:assert/strict';
import { indexEagerly, indexLoads, setChunkBytes } from '../core/features/pressure.js';
import { seeded, turn } from '../support/index.js';
import { ACTIVITIES } from './callers.js';
import { FAULTS } from './faults.js';
import { controlFreeing } from './freeing.js';
import { discard, INDEX, open, PATH, Workload } from './workload.js';

/** After a fault, power is cut at this many of the next changes, and then only at confirmations. */
const CUTS_AFTER_FAULT = 12;

/**
 * Runs a seed's work once without a fault, cutting the power after every change to the disk. Then
 * runs it again for each call and each fault that can strike there, or for one in `thinning`.
 * With `isBig`, as for three seeds in four, the store is run as one that is far bigger than its cache.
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

/** A script from text such as `0 commit, 1 close`: each step is a process and what it does. */
export const steps = (text) => text.split(', ').map((step) => [Number(step[0]), step.slice(2)]);

export function newTotals() {
  const byFault = () => Object.fromEntries(Object.keys(FAULTS).map((kind) => [kind, 0]));
  const during = Object.fromEntries([...ACTIVITIES.values()].map((name) => [name, byFault()]));
  // What the power cuts have left of an index file.
  const indexes = { used: 0, ignored: 0, unfinished: 0 };
  return { seeds: 0, states: 0, inRecovery: 0, faults: byFault(), during, indexes };
}

async function runOnce(seed, fault, totals, settings) {
  const random = seeded(seed * 7919 + (fault?.at ?? -1));
  // Salts and temporary names follow the seed too, so that a failure replays byte for byte.
  crypto.getRandomValues = (bytes) => bytes.map(() => random(256));
  // The seeds of hash tables are part of an index file.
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

/** Collects what power cuts would leave, and opens each once the work is over. */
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
    // Nothing touches a backup once it has ended, so it is checked a few times more and then left.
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

  /** Once a store is closed, damage to its last commit must not pass for a torn write. */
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

  /** The store opens with no help, holds all that was confirmed, and keeps a new commit. */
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
    // An index must not hide what an open without it would stumble over.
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
