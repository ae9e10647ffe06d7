import assert from 'node:assert/strict';
import { openStore, PerdureError } from 'perdure';
import { apart, seeded } from '../support/index.js';
import { activityNow } from './callers.js';
import { SimulatedDisk } from './disk.js';
import { FAULTS } from './faults.js';
import { freeEntries } from './freeing.js';
import { CONTENT, later, Model } from './model.js';

export const PATH = '/data/app/store';
export const INDEX = `${PATH}/perdure.index`;
const STEPS = 24;
const CHOICES = Object.entries({
  commit: 14,
  look: 2,
  read: 1,
  flush: 2,
  finishSyncs: 2,
  compact: 3,
  finishSnapshots: 1,
  backup: 1,
  attach: 1,
  tick: 1,
  close: 2,
  exit: 1,
  kill: 1,
  cutPower: 2,
}).flatMap(([name, weight]) => Array(weight).fill(name));
const WHILE_HELD_UP = ['commit', 'commit', 'compact', 'finishSnapshots', 'read', 'close'];
/** What a call may throw while its disk is failing. */
const FAILURES = ['WRITE_FAILED', 'OUTCOME_UNKNOWN', 'INVALID', 'LOCK_TIMEOUT'];

export function open(process, options, path = PATH) {
  const quiet = { lockTimeout: 0, lateEdits: 'off', onWarning() {} };
  return openStore(apart(path, process.fs), { ...quiet, ...options });
}

/** Ends a process at once. Closing its store only frees the timers: nothing reaches the disk. */
export function discard(process, store) {
  process.kill();
  try {
    store?.close();
  } catch {
    // The process is dead, so its errors do not matter.
  }
}

/** Three processes doing seeded work on one store, with at most one fault, at the call `fault.at`. */
export class Workload {
  disk;
  /**
   * Each disk call so far: its name and arguments and, with `isBig` and no fault, its activity
   * (callers.js).
   */
  calls = [];
  /** The latest version that a process was told is safe from power loss. */
  durable;
  /** The latest version whose commit returned since the last power cut. */
  returned;
  backups = [];
  hasStruck = false;
  trace = [];
  /** `onChange` is called when a power cut could have a new outcome, and `onClosed` after a store is closed. */
  onChange = () => {};
  onClosed = () => {};
  #workers = [];
  #errors = [];
  #isFailing = false;
  #isEnding = false;
  #fault;
  #random;
  #chance;
  #wrap;
  #script;
  #isShort;
  #notesActivities;

  /** `wrap` may replace the function that carries out a call, and `script` the random steps. */
  constructor(seed, fault, { wrap, script, isBig, platform }) {
    this.#notesActivities = isBig && !fault;
    const random = (this.#random = seeded(seed));
    this.#chance = seeded(~seed);
    this.#fault = fault;
    this.#wrap = wrap;
    this.#script =
      script ?? Array.from({ length: STEPS }, () => [random(3), CHOICES[random(CHOICES.length)]]);
    this.#isShort = random(8) === 0;
    this.options = { history: random(3), locking: random(8) === 0 ? 'lockfile' : 'flock' };
    if (isBig) this.options.cacheBytes = 0;
    this.model = new Model(random(3) === 0);
    this.durable = this.returned = this.model.empty;
    this.#use(new SimulatedDisk(platform));
  }

  async run() {
    try {
      for (const [slot, name] of this.#script) await this.#step(slot, name);
      // Whatever the fault was, every process must be able to write again. After a failed sync it must
      // reopen first.
      this.#fault = undefined;
      this.#isEnding = true;
      for (const name of ['finishSyncs', 'commit', 'close', 'commit', 'close']) {
        for (const slot of [0, 1, 2]) await this.#step(slot, name);
      }
      assert.equal(this.returned.id, this.durable.id, 'a close confirmed nothing');
    } finally {
      this.#killAll();
    }
  }

  attach(worker) {
    this.commit(worker, worker.store.attach(CONTENT, { name: 'a.bin', folder: 'f' }));
  }

  commit(worker, attachment) {
    const { store, durability } = worker;
    const earlier = worker.written;
    const isOverdue = this.disk.nowMs - worker.writtenAtMs >= 1000 && !worker.flushes;
    let version;
    try {
      store.transaction(() => (version = this.model.extend(store, this.#view(worker), attachment)));
    } catch (error) {
      const isRefused = !worker.process.isDead && error.code !== 'PERDURE_OUTCOME_UNKNOWN';
      if (version && isRefused) version.isRefused = true;
      throw error;
    }
    this.returned = later(this.returned, version);
    Object.assign(worker, { written: version, writtenAtMs: this.disk.nowMs });
    // Under a lease the next writer may be on another machine, which sees only what is synced.
    if (durability === 'strict' || this.options.locking === 'lockfile') this.#confirm(version);
    else if (isOverdue) this.#confirm(earlier);
  }

  look(worker) {
    const version = worker.store.transaction(() => this.#view(worker));
    if (worker.durability === 'strict') this.#confirm(version);
  }

  read(worker) {
    const floor = this.returned;
    worker.store.refresh();
    return this.model.recognise(worker.store, floor);
  }

  flush(worker) {
    const version = this.read(worker);
    worker.flushes++;
    this.#await(worker, worker.store.flush(), () => (worker.flushes--, this.#confirm(version)));
  }

  finishSyncs() {
    this.disk.finishSyncs();
  }

  compact(worker) {
    const unlessBusy = (error) => {
      if (error.code !== 'PERDURE_LOCK_TIMEOUT') throw error;
    };
    this.#await(worker, worker.store.compact().catch(unlessBusy));
  }

  finishSnapshots({ store }) {
    store.engine.compactor.finish();
  }

  backup(worker) {
    const backup = { path: `/backups/${this.backups.length}/copy`, version: this.read(worker) };
    this.backups.push(Object.assign(backup, { checksLeft: 4 }));
    this.#await(
      worker,
      worker.store.backup(backup.path).finally(() => (backup.hasEnded = true)),
      () => {
        backup.isDone = true;
        this.onChange(true);
      },
    );
    backup.version = this.model.recognise(worker.store, backup.version);
    if (this.#random(2)) this.finishSnapshots(worker);
  }

  tick() {
    this.disk.nowMs += 1000;
  }

  close(worker) {
    worker.isOver = true;
    const version = this.read(worker);
    worker.store.close();
    if (worker.process.isDead) return;
    this.#confirm(worker.written);
    if (!worker.flushes) assert.equal(worker.process.openCount, 0, 'a descriptor was left open');
    if (!this.hasStruck) this.onClosed(version);
  }

  exit(worker) {
    worker.isOver = true;
    worker.store.engine.finish();
    if (!worker.process.isDead) this.#confirm(worker.written);
  }

  kill(worker) {
    worker.isOver = true;
  }

  cutPower() {
    this.#killAll();
    this.#use(this.disk.afterCut(this.#chance, [0, 50, 80][this.#chance(3)]));
    this.returned = this.durable;
  }

  async #step(slot, name) {
    freeEntries();
    // perdure never syncs an index file, so simulate the kernel writing it out at some point.
    const index = this.disk.find(INDEX);
    if (index && this.#chance(2)) index.sync(index.pending);
    this.#act(slot, name);
    for (let i = 0; i < 12; i++) await null;
    this.#isFailing = false;
    for (const worker of this.#workers) if (worker) this.#retireIfOver(worker);
    if (this.#errors.length > 0) throw this.#errors[0];
  }

  #act(slot, name) {
    const worker = (this.#workers[slot] ??= {
      slot,
      process: this.disk.mount(),
      durability: this.#random(2) ? 'strict' : 'relaxed',
      written: this.model.empty,
      flushes: 0,
    });
    const { process, durability } = worker;
    this.trace.push(`${slot} (${durability}): ${name}`);
    try {
      worker.store ??= open(process, { ...this.options, durability });
      this[name](worker);
    } catch (error) {
      this.#judge(worker, error, this.#isFailing);
    }
    this.#retireIfOver(worker);
  }

  #await(worker, promise, done) {
    const wasFailing = this.#isFailing;
    const fail = (error) => this.#judge(worker, error, wasFailing || this.hasStruck);
    const succeed = () => worker.process.isDead || done?.();
    promise.then(succeed, fail).catch((error) => this.#errors.push(error));
  }

  /** Records an error as a test failure, unless the injected fault explains it. */
  #judge(worker, error, isFailing) {
    this.trace.push(`  ${worker.slot} got ${error.code}`);
    if (worker.process.isDead) return;
    const code = error instanceof PerdureError && error.code.slice(8);
    // One process's failed sync is reported to every process that has the file open, at any later time.
    const isUnknown = code === 'OUTCOME_UNKNOWN' && this.hasStruck;
    // A snapshot that cannot be read counts as damaged.
    const isUnreadable = code === 'CORRUPT' && error.message.includes('EIO');
    if (isUnknown) worker.isOver = true;
    else if (!isFailing || !(FAILURES.includes(code) || isUnreadable)) this.#errors.push(error);
    if (!worker.store) assert.equal(worker.process.openCount, 0, 'a failed open left a descriptor');
  }

  #view(worker) {
    return this.model.recognise(worker.store, this.returned);
  }

  #confirm(version) {
    const before = this.durable;
    this.durable = later(before, version);
    if (this.durable !== before) this.onChange(true);
  }

  #retireIfOver(worker) {
    if (!worker.isOver && !worker.process.isDead) return;
    discard(worker.process, worker.store);
    if (this.#workers[worker.slot] === worker) this.#workers[worker.slot] = undefined;
  }

  #killAll() {
    for (const worker of this.#workers.splice(0)) if (worker) discard(worker.process, worker.store);
  }

  #use(disk) {
    this.disk = disk;
    disk.hook = (process, name, args, call) => {
      const { version } = disk;
      if (this.#isShort && (name === 'read' || name === 'write') && args[3] > 1) {
        args[3] = Math.max(1 + this.#chance(args[3]), args[3] >> 1);
      }
      try {
        return this.#call(process, name, args, this.#wrap(name, call));
      } finally {
        if (disk.version !== version) this.onChange(false);
      }
    };
  }

  #call(process, name, args, call) {
    if (this.#isEnding) return call(...args);
    const activity = this.#notesActivities ? activityNow() : undefined;
    const isFirst = this.calls.push({ name, args, activity }) - 1 === this.#fault?.at;
    const fault = FAULTS[this.#fault?.kind];
    if (!isFirst && !(this.#isFailing && fault?.lasts && fault.applies(name, args))) {
      return call(...args);
    }
    this.trace.push(`  ${this.#fault.kind} at ${name}(${args[0]})`);
    this.hasStruck = this.#isFailing = true;
    const letOthersWork = () => {
      const slots = [0, 1, 2].filter((slot) => this.#workers[slot]?.process !== process);
      for (let count = 1 + this.#chance(12); count > 0; count--) {
        this.#act(slots[this.#chance(2)], WHILE_HELD_UP[this.#chance(WHILE_HELD_UP.length)]);
      }
    };
    return fault.strike({
      process,
      name,
      args,
      call,
      isFirst,
      letOthersWork,
      random: this.#chance,
    });
  }
}
