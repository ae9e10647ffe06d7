import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { defineModel, fileOf, optionalDate } from 'perdure/models';
import { test } from 'uvu';
import { z } from 'zod';
import { startProcess } from '../../support/children.js';
import { coded, turn } from '../../support/index.js';
import { needs } from '../../support/needs.js';
import { files, Item, listen } from './support.js';

const ROOT = join(import.meta.dirname, '../../..');
const KEY = { name: 'widget' };

const TEXTS = {
  yml: '# stock\nquantity: 1 # counted\nsupplier: \'Acme\'\nunitPrice: "3"\n',
  json: '// stock\n{\n  "quantity": 1, // counted\n  "supplier": "Acme",\n  "unitPrice": "3"\n}\n',
  toml: '# stock\nquantity = 1 # counted\nsupplier = \'Acme\'\nunitPrice = "3"\n',
};

function inventory(format = 'yml', source = Item) {
  const place = files();
  const name = `widget.${format}`;
  const path = join(place.root, name);
  place.write(name, TEXTS[format]);
  const items = defineModel(source, `{name}.${format}`, place.options);
  return { ...place, items, path, text: () => place.read(name) };
}

for (const format of Object.keys(TEXTS)) {
  test(`${format}: a broken file gives its path and line, and stays untouched`, () => {
    const { items, path, text } = inventory(format);
    const widget = items.get(KEY);
    const broken = TEXTS[format].replace(/['"]Acme['"]/, '@Acme');
    const line = broken.split('\n').findIndex((each) => each.includes('@')) + 1;
    fs.writeFileSync(path, broken);
    assert.throws(() => (widget.quantity = 2), coded('INVALID', path, `line ${line}`));
    assert.equal(text(), broken);
    fileOf(widget).text = TEXTS[format];
    assert.equal(widget.total(), 3);
  });

  test(`${format}: three saves by rename are three changes, and comments survive`, async () => {
    const { items, path, text } = inventory(format);
    const { next, stop } = listen(items);
    for (const quantity of [2, 3, 4]) {
      fs.writeFileSync(`${path}~`, TEXTS[format].replace('1', quantity));
      fs.utimesSync(`${path}~`, 1000, 1000);
      fs.renameSync(`${path}~`, path);
      const { type, object } = await next();
      assert.deepEqual([type, object.quantity], ['change', quantity]);
    }
    stop();
    items.get(KEY).quantity = 9;
    assert.equal(text(), TEXTS[format].replace('1', '9'));
  });

  test(`${format}: dates and empty optional fields come back`, () => {
    class Task {
      made = new Date(0);
      note = null;
      due;
      done = optionalDate();
    }
    const { options } = files();
    const open = () => defineModel(Task, `task.${format}`, options);
    Object.assign(open().create(), { due: new Date(5), done: new Date(6) });
    const { made, note, due, done } = open().get();
    assert.deepEqual([+made, note, +due, +done], [0, null, 5, 6]);
  });
}

test('an edit in place that keeps size and time is seen', async () => {
  const { items, path } = inventory();
  fs.utimesSync(path, 1000, 1000);
  const widget = items.get(KEY);
  fs.writeFileSync(path, TEXTS.yml.replace('1', '2'));
  fs.utimesSync(path, 1000, 1000);
  await turn();
  assert.equal(widget.quantity, 2);
});

test('a typed value is coerced only where nothing can be lost', () => {
  class Place {
    zip = '';
    open = false;
    tags = ['x'];
  }
  const { options, write } = files();
  const read = (text) => (write('a.yml', text), defineModel(Place, 'a.yml', options).get());
  const place = read('zip: 1234\nopen: yes\ntags:\n');
  assert.deepEqual([place.zip, place.open, place.tags.length], ['1234', true, 0]);
  for (const text of ['zip: 01234', 'zip: 1.10', 'zip: .inf', 'open: maybe', 'tags: x']) {
    assert.throws(() => read(text), coded('INVALID', 'a.yml', text.split(':')[0]));
  }
});

test('a number too long for JavaScript is refused, and the suggested fix works', () => {
  class Account {
    number = 0n;
  }
  const { options, write } = files();
  const read = (text) => (write('a.yml', text), defineModel(Account, 'a.yml', options).get());
  assert.throws(() => read('number: 12345678901234567891'), coded('INVALID', 'line 1', 'quotes'));
  assert.equal(read('number: "12345678901234567891"').number, 12345678901234567891n);
});

test('a default list of mixed types accepts elements of any type', () => {
  class Rule {
    pair = ['a', 1];
    pattern = /a/;
  }
  const { options } = files();
  const open = () => defineModel(Rule, 'a.yml', options);
  Object.assign(open().create(), { pair: ['b', 2], pattern: /b/g });
  assert.deepEqual([[...open().get().pair], String(open().get().pattern)], [['b', 2], '/b/g']);
});

test('a plain object that would come back as another type is refused', () => {
  const { options } = files();
  const note = defineModel(class {}, 'a.json', { ...options, infer: true }).create();
  assert.throws(() => (note.x = { $type: 'Set', value: [1] }), coded('INVALID', '$type', 'Set'));
  note.x = { $type: 'Shop.Order', value: [1] };
});

test('a nested key that the schema would drop is refused, and one that it renames is not', () => {
  const Page = z.object({
    links: z.array(z.object({ url: z.string() })).default([]),
    size: z.object({ w: z.number() }).transform(({ w }) => ({ width: w })),
  });
  const page = defineModel(Page, 'a.json', files().options).create({ size: { w: 1 } });
  assert.throws(() => page.links.push({ url: 'a', x: 1 }), coded('INVALID', 'links[0].x'));
  page.size = { w: 2 };
  assert.deepEqual([page.links.length, page.size.width], [0, 2]);
});

needs(
  test,
  'symlinks',
  'modes',
)('stray files are ignored and left alone, and links and modes are kept', () => {
  const { items, root, path, write, read } = inventory();
  const strays = ['.DS_Store', '._x.yml', '@eaDir/x.yml', 'x.yml~', 'folder.yml/x', 'real.txt'];
  for (const name of strays) write(name, 'quantity: 5\n');
  fs.symlinkSync('real.txt', join(root, 'link.yml'));
  fs.chmodSync(path, 0o600);
  for (const item of items.list()) {
    items.update(item, (it) => Object.assign(it, { name: `${it.name}2`, quantity: 6 }));
  }
  assert.equal(fs.statSync(join(root, 'widget2.yml')).mode & 0o777, 0o600);
  assert.match(read('real.txt'), /quantity: 6/);
  assert.equal(items.destroy(), 2);
  assert.deepEqual(fs.readdirSync(root).sort(), strays.map((it) => it.split('/')[0]).sort());
});

needs(
  test,
  'modes',
  'root',
)("a file that root saves or moves stays its owner's", () => {
  const { root, options, write } = files();
  write('a/b.yml', 'quantity: 5\n');
  fs.chownSync(join(root, 'a/b.yml'), 1234, 2345);
  const items = defineModel(Item, '{shop}/{name}.yml', options);
  const [item] = items.list();
  for (const change of [
    () => item.quantity++,
    () => (item.name = 'c'),
    () => (item.shop = 'd'),
    () => items.update(item, () => Object.assign(item, { name: 'e', quantity: 1 })),
    () => items.save({ ...item, quantity: 2 }),
    () => (fileOf(item).text = 'quantity: 3'),
  ]) {
    change();
    const { uid, gid } = fs.statSync(fileOf(item).path);
    assert.deepEqual([uid, gid], [1234, 2345], String(change));
  }
});

needs(test, 'symlinks')('a link is not moved to where it would lead nowhere', () => {
  const { root, options, write } = files();
  write('a/real.txt', 'quantity: 5\n');
  fs.symlinkSync('real.txt', join(root, 'a/item.yml'));
  const item = defineModel(Item, '{name}/item.yml', options).get({ name: 'a' });
  assert.throws(() => (item.name = 'b'), coded('UNSUPPORTED', 'link'));
  assert.deepEqual([item.name, item.quantity, fs.readdirSync(root)], ['a', 5, ['a']]);
});

needs(test, 'longPaths')('a name of 250 letters is saved, and a longer one refused', () => {
  const { items } = inventory();
  const name = 'x'.repeat(250);
  items.create({ name }).quantity++;
  assert.equal(items.get({ name }).quantity, 1);
  assert.throws(() => items.create({ name: `${name}xx` }), coded('LIMIT'));
});

/** Runs code in a new process. A limit on its descriptors needs a shell. */
function node(code, { limit, ...options }) {
  const program = `import { defineModel } from 'perdure/models'; ${Item}; ${code}`;
  const shell = limit ? ['sh', '-c', `ulimit -n ${limit}; exec "$0" "$@"`] : [];
  const [command, ...args] = [...shell, process.execPath, '--input-type=module', '-e', program];
  return execFileSync(command, args, { cwd: ROOT, ...options });
}

test('a pattern may start with ~', () => {
  const { root, read } = files();
  node(`defineModel(Item, '~/.app/config').create()`, { env: { HOME: root, USERPROFILE: root } });
  assert.equal(read('.app/config'), 'name: ""\nunitPrice: 0\nquantity: 0\n');
});

needs(
  test,
  'shell',
  'hardLinks',
)('25,000 files list under a limit of 128 descriptors', () => {
  const { root, write } = files();
  for (let i = 0; i < 2; i++) write(`${i}.json`, '{"quantity":2}');
  for (let i = 2; i < 25_000; i++) fs.linkSync(`${root}/${i % 2}.json`, `${root}/${i}.json`);
  const list = `defineModel(Item, '${root}/{name}.json').list()`;
  const sum = node(`console.log(${list}.reduce((n, it) => n + it.quantity, 0))`, { limit: 128 });
  assert.equal(String(sum).replace(/\x1b\[\d+m/g, ''), '50000\n'); // eslint-disable-line no-control-regex
});

test('the inventory loses no edit to a hand editor and two other processes', async () => {
  const { root, options, read } = files();
  const items = defineModel(Item, 'inventory/{name}.yml', options);
  const widget = items.create({ name: 'widget', unitPrice: 3 });
  assert.match(read('inventory/widget.yml'), /^unitPrice: 3$/m);
  widget.quantity += 100;
  const { path } = fileOf(widget);
  // The editor takes no lock. It saves while a worker is between its own reading and its rename.
  const job = async ({ require, say, pause }, root) => {
    const fs = require('node:fs');
    const { fdatasyncSync } = fs;
    let syncs = 0;
    fs.fdatasyncSync = (fd) => {
      if (++syncs % 5 === 0) pause(say('saving'));
      fdatasyncSync(fd);
    };
    class Item {
      name = '';
      unitPrice = 0;
      quantity = 0;
    }
    const items = require('perdure/models').defineModel(Item, 'inventory/{name}.yml', { root });
    for (let i = 0; i < 40; i++) items.update({ name: 'widget' }, (it) => it.quantity++);
    say('done');
  };
  let edits = 0;
  const editBeside = async (worker) => {
    for (; (await worker.next()) !== 'done'; worker.resume()) {
      const text = `${fs.readFileSync(path)}# note ${++edits}\n`;
      const target = edits % 2 ? path : `${path}~`;
      fs.writeFileSync(target, text.replace(/unitPrice: .*/, `unitPrice: ${edits}.5`));
      fs.renameSync(target, path);
      await turn();
      assert.equal(widget.unitPrice, edits + 0.5);
    }
    await worker.finish();
  };
  await Promise.all([1, 2].map(() => editBeside(startProcess(job, root))));
  widget.quantity += 100;
  const notes = Array.from({ length: edits }, (_, i) => `# note ${i + 1}\n`).join('');
  assert.ok(edits >= 16);
  assert.equal(read('inventory/widget.yml'), `unitPrice: ${edits}.5\nquantity: 280\n${notes}`);
  assert.deepEqual(fs.readdirSync(join(root, 'inventory')), ['widget.yml']);
});

test('an update of a file that keeps changing gives up after 100 tries', () => {
  const { root } = files();
  const items = defineModel(Item, '{name}.yml', { root });
  items.create(KEY);
  let tries = 0;
  const change = (item) => {
    assert.ok(++tries <= 100, 'it tried again');
    item.quantity++;
    fs.appendFileSync(join(root, 'widget.yml'), `# edit ${tries}\n`);
  };
  assert.throws(() => items.update(KEY, change), coded('STALE', 'kept changing'));
  assert.equal(tries, 100);
});

test.run();
