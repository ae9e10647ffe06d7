import assert from 'node:assert/strict';
import { test } from 'uvu';
import { defineModelOn } from '../../../dist/files/models/define.js';
import { SimulatedDisk, systemError } from '../../simulation/disk.js';
import { skippingStagedSync } from '../../simulation/replacing.js';
import { skipping, syncCalls } from '../../simulation/skipping.js';
import { seeded } from '../../support/index.js';
import { Item } from './support.js';

const open = (fs) => defineModelOn(fs, Item, '/data/{shop}/{name}.json', {});
const stateOf = (disk) =>
  open(disk.mount().fs)
    .list()
    .map(({ shop, name, quantity }) => `${shop}/${name}=${quantity}`)
    .join();

/** Each step, and the state after it. */
const STEPS = [
  [(items) => items.create({ shop: 'x', name: 'a' }), 'x/a=0'],
  [(items) => items.list()[0].quantity++, 'x/a=1'],
  [(items) => (items.list()[0].name = 'b'), 'x/b=1'],
  [(items) => (items.list()[0].shop = 'y'), 'y/b=1'],
  [(items) => items.update(items.list()[0], (it) => (it.name += ++it.quantity)), 'y/b2=2'],
  [(items) => items.create({ shop: 'y', name: 'b' }), 'y/b=0,y/b2=2'],
  [(items) => items.delete({ shop: 'y', name: 'b2' }), 'y/b=0'],
];

/** Cuts the power after every change to the disk: old or new during a step, and new after it. */
function cutEverywhere(wrap = (_name, call) => call) {
  const disk = new SimulatedDisk();
  const items = open(disk.mount().fs);
  const random = seeded(1);
  const cuts = () => [0, 30, 50, 70, 100].map((percent) => disk.afterCut(random, percent));
  let before = '';
  for (const [step, after] of STEPS) {
    const during = [];
    disk.hook = (_process, name, args, call) => {
      const { version } = disk;
      const result = wrap(name, call)(...args);
      if (disk.version !== version) during.push(...cuts());
      return result;
    };
    step(items);
    for (const state of during.map(stateOf)) assert.ok([before, after].includes(state), state);
    for (const cut of cuts()) assert.equal(stateOf(cut), after);
    before = after;
  }
}

test('a power cut leaves the old state or the new, and never undoes a finished step', () => {
  cutEverywhere();
});

const syncs = [
  ...[...syncCalls('models', 'documents', 'disk')]
    .filter(([name]) => /^(file-medium|replace makeFolder|publish publish)/.test(name))
    .map(([name, call]) => [name, skipping(call)]),
  ['staged-file finish, for a save', skippingStagedSync({ insidePublish: true })],
  ['staged-file finish, for a move', skippingStagedSync({ insidePublish: false })],
];

test('the syncs are found', () => assert.ok(syncs.length >= 6, syncs.map(([name]) => name).join()));

for (const [name, wrap] of syncs) {
  test(`without the sync in ${name}, a power cut does harm`, () => {
    const isHarm = (error) => /ERR_ASSERTION|PERDURE_INVALID/.test(error.code);
    assert.throws(() => cutEverywhere(wrap), isHarm);
  });
}

test('a power cut never leaves an object without its attachment', () => {
  const define = (fs) => defineModelOn(fs, Item, '/data/{shop}/{name}.json', { infer: true });
  const shown = (cut) =>
    define(cut.mount().fs)
      .list()
      .map(({ shop, log }) => shop + log.load())
      .join();
  const disk = new SimulatedDisk();
  const items = define(disk.mount().fs);
  const log = (text) => items.attach(text, { name: 'log.txt', folder: 'logs' });
  const random = seeded(2);
  const cuts = () => [0, 30, 50, 70, 100].map((percent) => disk.afterCut(random, percent));
  let before = '';
  for (const [step, after] of [
    [() => items.create({ shop: 'x', name: 'a', log: log('1') }), 'x1'],
    [() => (items.list()[0].log = log('2')), 'x2'],
    [() => (items.list()[0].shop = 'y'), 'y2'],
    [() => items.destroy(), ''],
  ]) {
    const during = [];
    disk.hook = (_process, _name, args, call) => {
      const { version } = disk;
      const result = call(...args);
      if (disk.version !== version) during.push(...cuts());
      return result;
    };
    step();
    for (const state of during.map(shown)) assert.ok([before, after].includes(state), state);
    for (const cut of cuts()) assert.equal(shown(cut), after);
    before = after;
  }
});

for (const fault of ['a kill', 'a full disk']) {
  test(`${fault} at any call leaves the old state or the new`, () => {
    const disk = new SimulatedDisk();
    let before = '';
    for (const [step, after] of STEPS) {
      for (let at = 0, isStruck = true; isStruck; at++) {
        const copy = disk.afterCut(seeded(1), 100);
        const victim = copy.mount();
        let calls = 0;
        isStruck = false;
        copy.hook = (process, name, args, call) => {
          if (process !== victim || !/write|sync|rename|remove/.test(name) || calls++ !== at) {
            return call(...args);
          }
          isStruck = true;
          if (fault === 'a kill') victim.kill();
          throw systemError('ENOSPC');
        };
        let allowed = [after];
        try {
          step(open(victim.fs));
        } catch (error) {
          if (!isStruck) throw error;
          allowed = [before, after];
        }
        assert.ok(allowed.includes(stateOf(copy)), `${after}, call ${at}: ${stateOf(copy)}`);
      }
      step(open(disk.mount().fs));
      before = after;
    }
  });
}

test.run();
