// The model test. Two `Store` objects ("sides") open one path as separate processes would, and make
// random changes while compactions and backups advance slice by slice. Each side's contents, a newly
// opened store, every backup and every open with `at` must equal the model at their generation.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { openStore, toPlain } from 'perdure';
import { StrictChecker } from '../../../dist/cli/checker.js';
import { StoreFolder } from '../../../dist/storage/directory/folder.js';
import { verify } from '../../../dist/storage/repair/verify.js';
import { SnapshotJob } from '../../../dist/core/store/snapshot-job.js';
import { apart, coded, diskWith, newPath, seeded, turn } from '../../support/index.js';
import { Actions, collectionOf, COLLECTIONS, emptyRoot, RolledBack } from './actions.js';
import { Model } from './model.js';
import {
  cacheBytesFor,
  collectGarbage,
  indexEagerly,
  indexLoads,
  setChunkBytes,
} from './pressure.js';
import { BALLAST, kindOf, textOf, TYPES } from './values.js';

const STEPS = 50;
/** The real disk, with syncs turned off. Power cuts are tested in test/simulation/. */
export const disk = diskWith({
  sync() {},
  syncDirectory() {},
  syncInBackground: (_real, _fd, done) => done(null),
});

/** A new folder, in /dev/shm if possible, since creating and removing files takes much of the test's time. */
function newFolder() {
  try {
    return fs.realpathSync(fs.mkdtempSync('/dev/shm/perdure-test-'));
  } catch {
    return newPath();
  }
}

/** A change for each kind of node. Where the change lands shows which node a held value refers to. */
const PROBES = {
  array: (array) => array.push('probe'),
  map: (map) => map.set('probe', 1),
  object: (object) => (object.probe = 1),
  set: (set) => set.add('probe'),
  date: (date) => date.setTime(-1),
  cart: (cart) => cart.add({ id: 'probe', n: 0 }),
};

export const newCounts = () => ({
  seeds: 0,
  commits: 0,
  snapshots: 0,
  backups: 0,
  reloads: 0,
  pasts: 0,
  opensFromIndex: 0,
  stepsWhileRelocating: 0,
  stepsWhileIndexing: 0,
  freedEntries: 0,
});

/** Runs one seed, and adds what it has checked to `counts`. The event loop turns only at its end. */
export async function runSeed(seed, counts = newCounts()) {
  const world = new World(seed, counts);
  // Collect the snapshot jobs, so that the test can advance them. They normally advance when the thread
  // is idle, which here it never is.
  const { result } = SnapshotJob.prototype;
  SnapshotJob.prototype.result = function () {
    world.noteJob(this, result.call(this));
    return result.call(this);
  };
  const loadsBefore = indexLoads.count;
  indexEagerly(seed % 3 === 0);
  setChunkBytes(world.ballast === BALLAST ? undefined : world.ballast.length);
  try {
    await world.run();
    counts.seeds++;
    counts.opensFromIndex += indexLoads.count - loadsBefore;
    return counts;
  } catch (cause) {
    throw failureOf(seed, world.trace, cause);
  } finally {
    SnapshotJob.prototype.result = result;
    world.close();
    indexEagerly(false);
    setChunkBytes();
    // Until the event loop turns, each WeakRef keeps its target alive, and so every store that was opened.
    await turn();
  }
}

/** The error for a seed that fails, with its last steps and the way to replay it. */
export function failureOf(seed, trace, cause) {
  const steps = trace.slice(-40).join('\n');
  return new Error(
    `Seed ${seed} fails: ${cause.message}\n${steps}\nReplay: npm run test:crash -- --model-seed ${seed}`,
    { cause },
  );
}

class World {
  model = new Model();
  trace = [];
  #folder = newFolder();
  #path = join(this.#folder, 'store');
  /** The model's text at each generation. */
  #history = new Map();
  #placesAt = new Map();
  #checkedSnapshots = new Set();
  #sides = [];
  #side;
  /** The names in the store's directory after the last step, and the model's places then. */
  #files;
  #places = new Map();
  #errors = [];
  #lastId = 0;
  #counts;
  #cacheBytes;
  #collectsGarbage;

  constructor(seed, counts) {
    // Small chunks give the same slices in far less time.
    this.ballast = seed % 8 === 0 ? BALLAST : BALLAST.slice(0, 6000);
    this.#cacheBytes = cacheBytesFor(seed);
    // One run of the collector takes as long as twenty steps.
    this.#collectsGarbage = seed % 42 === 0;
    this.random = seeded(seed);
    this.#counts = counts;
  }

  newId() {
    return ++this.#lastId;
  }

  log(line) {
    this.trace.push(`${this.#side.name}: ${line}`);
  }

  noteJob(job, ended) {
    const { jobs } = this.#side;
    jobs.add(job);
    void ended.then(() => jobs.delete(job));
  }

  async run() {
    const history = this.random(3);
    this.#sides = ['A', 'B'].map((name) => this.#openSide(name, history));
    await this.#step(this.#sides[0], () => this.commit(() => this.#createCollections()));
    for (let step = 0; step < STEPS; step++) {
      const [side, other] = this.random(2) ? this.#sides : this.#sides.toReversed();
      if (this.random(25) === 0) await this.#sleepThrough(side, other, history);
      else await this.#step(side, () => this.#work());
      if (this.#collectsGarbage && step % 8 === 7)
        this.#counts.freedEntries += collectGarbage(side.store, other.store);
    }
    for (const side of this.#sides) await this.#finishJobs(side);
    this.#checkPast();
    const { faults, notes } = verify(new StoreFolder(disk, this.#path), new StrictChecker());
    assert.deepEqual([faults, notes], [[], []]);
  }

  close() {
    for (const { store } of this.#sides) store.close();
    fs.rmSync(this.#folder, { recursive: true, force: true });
  }

  /** Runs `change`, which makes at most one commit, and records the model's state for the new generation. */
  commit(change) {
    const { store, actions } = this.#side;
    const held = [...actions.held];
    try {
      this.model.attempt(change);
    } catch (error) {
      // A removed value may outlive its attachment's file, and then cannot be stored again.
      if (!this.#isForGoneAttachment(error)) throw error;
      this.log('refused');
      Object.assign(actions, { held, lines: [] });
    }
    const { generation } = store;
    if (!this.#history.has(generation)) this.#counts.commits++;
    const text = this.model.text();
    assert.equal(text, this.#history.get(generation) ?? text, 'a change made no commit');
    this.#history.set(generation, text);
    this.#placesAt.set(generation, this.model.places());
  }

  #isForGoneAttachment({ code, message }) {
    const name = code === 'PERDURE_NOT_FOUND' && /-(\d+\.txt) is gone/.exec(message)?.[1];
    return Boolean(name) && !this.model.holdsAttachment(name);
  }

  #open(path, options) {
    const onWarning = ({ message }) => this.#errors.push(new Error(message));
    const usual = { types: TYPES, lateEdits: 'off', cacheBytes: this.#cacheBytes, onWarning };
    return openStore(apart(path, disk), { ...usual, ...options });
  }

  #openSide(name, history) {
    const store = this.#open(this.#path, { history, lockTimeout: 0 });
    const side = { name, store, jobs: new Set(), places: new Map(), reload: undefined, files: '' };
    const { engine } = store;
    for (const method of ['restore', 'resume']) {
      const reload = engine[method];
      engine[method] = (...args) => {
        side.reload = [engine.generation, args[0]];
        reload.apply(engine, args);
      };
    }
    return Object.assign(side, { actions: new Actions(this, store), stale: [] });
  }

  #createCollections() {
    const { store } = this.#side;
    store.transaction(() => {
      for (const name of Object.keys(COLLECTIONS)) {
        // A slice of a snapshot ends before each collection.
        if (name !== 'seen') store.list(`before ${name}`).push(this.ballast);
        collectionOf(store, name);
        this.model.roots.set(name, emptyRoot(name));
      }
    });
  }

  /** Runs `work` on one side as one run of synchronous code, and checks the results. */
  async #step(side, work) {
    this.#side = side;
    const before = this.#places;
    // If the list of files is unchanged, the store is left to catch up at its first read or write.
    if (side.files !== this.#files) side.store.refresh();
    if (side.reload) this.#checkAfterReload();
    for (const { live, node } of side.stale.splice(0))
      assert.throws(() => PROBES[kindOf(node)](live), coded('STALE'));
    const { relocator, indexer } = side.store.engine.upkeep;
    if (relocator.job) this.#counts.stepsWhileRelocating++;
    if (indexer.job) this.#counts.stepsWhileIndexing++;
    work();
    this.#places = this.model.places();
    this.#checkMemory();
    this.model.endRun();
    side.places = this.#places;
    this.#noteRemovals([...before.keys()].filter((node) => !side.places.has(node)));
    for (let i = 0; i < 20; i++) await null;
    this.#files = side.files = fs.readdirSync(this.#path).join();
    this.#checkNewSnapshots();
    if (this.#errors.length > 0) throw this.#errors[0];
  }

  #work() {
    const { store, actions, jobs } = this.#side;
    for (let count = 1 + this.random(5); count > 0; count--) {
      const choice = this.random(100);
      if (choice < 4) this.#compact();
      else if (choice < 8) this.#backUp();
      else if (choice < 25) [...jobs][this.random(jobs.size)]?.advance(this.ballast.length);
      else if (choice < 29) store.engine.upkeep.relocator.job?.advance(this.ballast.length);
      else actions.act();
    }
  }

  #compact() {
    this.log('compact');
    this.#side.store.compact().catch((error) => {
      if (error.code !== 'PERDURE_LOCK_TIMEOUT') this.#errors.push(error);
    });
  }

  #backUp() {
    const { store } = this.#side;
    const [path, { generation }] = [join(this.#folder, `backup-${this.newId()}`), store];
    this.log(`back up ${generation}`);
    const check = () => {
      this.#checkStore(path, {}, generation);
      this.#counts.backups++;
    };
    store
      .backup(path)
      .then(check)
      .catch((error) => this.#isForGoneAttachment(error) || this.#errors.push(error));
  }

  async #finishJobs(side) {
    do await this.#step(side, () => side.store.engine.compactor.finish());
    while (side.jobs.size > 0);
  }

  /**
   * Leaves `sleeper` idle, with a backup under way, while `other` commits and compacts until the
   * journal that `sleeper` needs next has been deleted.
   */
  async #sleepThrough(sleeper, other, history) {
    await this.#finishJobs(sleeper);
    await this.#step(sleeper, () => this.#backUp());
    for (let round = 0; round < history + 3; round++) {
      await this.#step(other, () => {
        for (let count = this.random(4); count > 0; count--) other.actions.act();
        this.commit(() => other.store.list('before first').push(round));
        this.#compact();
      });
      await this.#finishJobs(other);
    }
  }

  /**
   * The other side's live values for the removed nodes must now be stale. It also stops holding values
   * that contain such a node, since the model cannot predict their contents.
   */
  #noteRemovals(removed) {
    const other = this.#sides.find((side) => side !== this.#side);
    const { actions } = other;
    const isGone = (node) => removed.includes(node);
    other.stale.push(...actions.held.filter(({ node }) => isGone(node)));
    actions.held = actions.held.filter(({ node, parts }) => !isGone(node) && !parts.some(isGone));
    actions.lines = actions.lines.filter(({ cart }) => !isGone(cart));
  }

  #checkMemory() {
    const { model } = this;
    const { store, actions } = this.#side;
    // Reading through the proxies decodes and caches every entry, and `toPlain` does not. Try both.
    const read = this.random(8) === 0 ? (collection) => collection : toPlain;
    assert.equal(textOf(this.#collectionsOf(store, read)), model.text(), 'memory differs');
    for (const each of actions.held) {
      assert.equal(textOf(each.live), model.text(each.node), 'a held value differs');
      each.node = model.locate(each.node);
      each.parts = this.#places.has(each.node) ? [] : model.partsOf(each.node);
    }
    for (const line of actions.lines) {
      line.cart = model.locate(line.cart);
      const present = line.cart.lines.find(({ id }) => id === line.id);
      try {
        assert.equal(line.live.n, present?.n, 'a held line differs');
      } catch (error) {
        if (error.code !== 'PERDURE_STALE') throw error;
      }
    }
  }

  /**
   * After a reload from a snapshot or an index file, a held value may be stale, but only if its path
   * passes through an array. It must never refer to a different place.
   */
  #checkAfterReload() {
    const side = this.#side;
    const places = this.model.places();
    const held = [...side.actions.held, ...side.stale.splice(0)].filter(({ node }) =>
      side.places.has(node),
    );
    this.log('reload');
    this.#counts.reloads++;
    const [asleep, inSnapshot] = side.reload.map((at) => this.#placesAt.get(at) ?? new Map());
    side.reload = undefined;
    side.actions.lines = [];
    side.actions.held = held.flatMap(({ live, node }) => {
      const { entry, keys, isByKeys } = asleep.get(node) ?? {};
      const isThere = (place) => entry && place?.entry === entry && `${place.keys}` === `${keys}`;
      const [inItsPlace] = [...inSnapshot].find(([, place]) => isThere(place)) ?? [];
      const found = this.#probe(live, kindOf(node));
      if (found === undefined) {
        assert.ok(!(isByKeys && places.has(node)), 'a value that keys lead to went stale');
        return [];
      }
      assert.ok(places.has(inItsPlace), 'a held value outlived its place');
      assert.equal(found, this.#probeModel(inItsPlace), 'a held value leads elsewhere');
      return [{ live, node: inItsPlace }];
    });
  }

  /** The store's text after a change to a held value, which is then undone. Undefined if it is stale. */
  #probe(live, kind) {
    const { store } = this.#side;
    let text;
    const look = () => {
      PROBES[kind](live);
      text = textOf(this.#collectionsOf(store, toPlain));
      throw new RolledBack();
    };
    assert.throws(
      () => store.transaction(look),
      (error) => error instanceof RolledBack || coded('STALE')(error),
    );
    return text;
  }

  #probeModel(node) {
    let text;
    const look = () => {
      this.model.change(node, [], () => false, PROBES[kindOf(node)]);
      text = this.model.text();
      throw new RolledBack();
    };
    assert.throws(() => this.model.attempt(look), RolledBack);
    return text;
  }

  #checkNewSnapshots() {
    for (const name of this.#files.split(',').filter((each) => each.endsWith('.snapshot'))) {
      const at = parseInt(name);
      if (this.#checkedSnapshots.has(at)) continue;
      this.#checkedSnapshots.add(at);
      this.#counts.snapshots++;
      this.#checkStore(this.#path, { at }, at);
      this.#checkStore(this.#path, {}, Math.max(...this.#history.keys()));
    }
  }

  #checkPast() {
    const { oldestGeneration, generation } = this.#side.store.stats();
    for (let at = Math.max(oldestGeneration, 1); at <= generation; at++, this.#counts.pasts++)
      this.#checkStore(this.#path, { at }, at);
    this.#checkStore(this.#path, {}, generation);
  }

  #checkStore(path, options, generation) {
    const store = this.#open(path, { readOnly: true, ...options });
    try {
      const found = [
        store.generation,
        textOf(this.#collectionsOf(store, toPlain), { loads: true }),
      ];
      assert.deepEqual(
        found,
        [generation, this.#history.get(generation)],
        `${path} differs at ${generation}`,
      );
    } finally {
      store.close();
    }
  }

  #collectionsOf(store, read) {
    return new Map(Object.keys(COLLECTIONS).map((name) => [name, read(collectionOf(store, name))]));
  }
}
