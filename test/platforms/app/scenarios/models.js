import assert from 'node:assert/strict';
import fs from 'node:fs';
import { basename, join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { defineModel, fileOf } from 'perdure/models';
import { ALL_LOCKS, EACH_PROVIDER, finishAll, options, range, startProcess } from '../tools.js';
import { until } from '../tools.js';

class Item {
  name = '';
  count = 0;
  data = undefined;
}

const READERS = {
  'a model': async ({ defineModel, options, say, isStopped, turn }) => {
    class Item {
      count = 0;
    }
    const items = defineModel(Item, 'items/{name}.yml', options);
    for (; !isStopped(); await turn()) say(items.get({ name: 'a' }).count);
    items.create({ name: 'b' });
  },
  readFileSync: ({ defineModel, options, fs, say, isStopped }) => {
    while (!isStopped())
      say(Number(/^count: (\d+)\n/.exec(fs.readFileSync('items/a.yml', 'utf8'))[1]));
    defineModel(class {}, 'items/{name}.yml', options).create({ name: 'b' });
  },
};

export default [
  ...Object.entries(READERS).map(([name, read]) => ({
    title: `saves beside a process that keeps reading through ${name}`,
    locks: ALL_LOCKS,
    // exfat-fuse replaces an open file in two steps, and a plain reader can find it missing.
    only: name === 'readFileSync' ? 'windows' : undefined,
    async run() {
      const items = defineModel(Item, 'items/{name}.yml', options);
      const item = items.create({ name: 'a' });
      const reader = startProcess(read);
      await reader.hear();
      for (const n of range(40)) item.count = n + 1;
      await reader.hearMore(2);
      const seen = await reader.stop();
      assert.ok(
        seen.every((n, i) => i === 0 || n >= seen[i - 1]),
        'it never went back',
      );
      assert.equal(seen.at(-1), 40);
      assert.deepEqual(fs.readdirSync('items').sort(), ['a.yml', 'b.yml']);
    },
  })),
  {
    title: 'processes update one object, and a subscriber hears of it',
    locks: ALL_LOCKS,
    async run() {
      const items = defineModel(Item, 'Items/{name}.yml', options);
      items.create({ name: 'a' });
      let heard;
      const unsubscribe = items.subscribe(({ object }) => (heard = object?.count));
      function count({ defineModel, options }, folder) {
        class Item {
          count = 0;
        }
        const items = defineModel(Item, `${folder}/{name}.yml`, options);
        for (let i = 0; i < 15; i++) items.update({ name: 'a' }, (item) => void item.count++);
      }
      await finishAll(['Items', 'items', 'ITEMS'].map((folder) => startProcess(count, folder)));
      assert.equal(items.get({ name: 'a' }).count, 45);
      await until(() => heard === 45);
      unsubscribe();
    },
  },
  {
    title: 'keys that differ only in case, or that Windows refuses, stay apart',
    locks: EACH_PROVIDER,
    run() {
      const names = ['Keep', 'keep', 'Я', 'я', 'con', 'a:b', 'dot.', 'dot'];
      for (const pattern of ['files/{name}.yml', 'folders/{name}/item.yml']) {
        const items = defineModel(Item, pattern);
        const pairs = () =>
          items
            .list()
            .map(({ name, count }) => [name, count])
            .sort();
        for (const [count, name] of names.entries()) items.create({ name, count });
        const all = names.map((name, count) => [name, count]).sort();
        assert.deepEqual(pairs(), all);
        assert.equal(items.get({ name: 'KEEP' }), undefined);
        assert.deepEqual(
          [items.delete({ name: 'KEEP' }), items.delete({ name: 'keep' })],
          [false, true],
        );
        assert.deepEqual(
          pairs(),
          all.filter(([name]) => name !== 'keep'),
        );
      }
    },
  },
  {
    title: 'an object moves with its attachment, also to a name in another case',
    locks: EACH_PROVIDER,
    async run() {
      const items = defineModel(Item, 'items/{name}/item.yml');
      const item = items.create({ name: 'first', count: 7 });
      item.data = items.attach([0.5], { name: 'scores.json' });
      for (const name of ['second', 'Second', 'third']) {
        item.name = name;
        const listed = defineModel(Item, 'items/{name}/item.yml').list();
        assert.deepEqual(
          listed.map((it) => [it.name, it.count, it.data.load()]),
          [[name, 7, [0.5]]],
        );
      }
      const { path } = item.data;
      item.data = items.attach('other', { name: 'other.txt' });
      // A dropped attachment's file stays open until the event loop turns, and may be listed until then.
      await turn();
      assert.deepEqual([fs.existsSync(path), item.data.load()], [false, 'other']);
      assert.equal(items.destroy(), 1);
      await turn();
      assert.deepEqual(
        fs.readdirSync('items', { recursive: true }).filter((it) => it.includes('.')),
        [],
      );
    },
  },
  {
    title: 'a pattern may start at a drive, and have backslashes',
    locks: EACH_PROVIDER,
    only: 'windows',
    run() {
      // Other runs use the same drive at the same time.
      const [drive, name] = [process.env.TEST_DRIVE, basename(process.cwd()).toLowerCase()];
      for (const [pattern, file] of [
        [`${drive}\\{name}.yml`, `${drive}\\${name}.yml`],
        [`${drive}/{name}.json`, `${drive}\\${name}.json`],
        [`${drive}\\${name}\\{name}.yml`, `${drive}\\${name}\\${name}.yml`],
        ['items\\{name}\\item.yml', join(process.cwd(), 'items', name, 'item.yml')],
      ]) {
        const items = defineModel(Item, pattern);
        assert.equal(fileOf(items.create({ name, count: 7 })).path, file);
        assert.match(fs.readFileSync(file, 'utf8'), /count"?: 7/);
        assert.deepEqual(
          items.list({ name }).map(({ count }) => count),
          [7],
        );
        assert.deepEqual([items.delete({ name }), fs.existsSync(file)], [true, false]);
      }
    },
  },
];
