import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { mock } from 'node:test';
import { toPlain } from 'perdure';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { coded, newPath } from '../../support/index.js';
import { canCheck, needs } from '../../support/needs.js';
import { allIn, byHand, EXPERIMENTS, namesOf, problemsOf, textAt } from './support.js';

function experiments() {
  const shelf = openShelf(newPath(), EXPERIMENTS);
  shelf.create({
    project: 'churn',
    epochs: 10,
    tags: ['a', 'b'],
    model: { dropout: 0.5, depth: 2 },
  });
  shelf.create({ project: 'churn', site: 'bonn', kind: 'laboratory', epochs: 20 });
  shelf.create({ project: 'fraud', epochs: 10, notes: 'Café Terrace' });
  return openShelf(shelf.path);
}
const [FIRST, SECOND, THIRD] = [
  'churn/field/run-0',
  'churn/s_bonn/laboratory/run-0',
  'fraud/field/run-0',
];

test('the path alone opens a layout again, and levels name the folders', () => {
  const shelf = experiments();
  assert.deepEqual(namesOf(shelf.find()), [FIRST, SECOND, THIRD]);
  const entry = shelf.create({ project: 'churn', site: 'bonn', kind: 'laboratory', epochs: 1 });
  assert.deepEqual(entry.fields, {
    project: 'churn',
    site: 'bonn',
    kind: 'laboratory',
    run: 'run-1',
  });
  assert.deepEqual(toPlain(entry.meta), { epochs: 1 });
  assert.deepEqual([shelf.files(), shelf.check()], [[], []]);
});

test('attributes may change later, and the shape of the levels may not', () => {
  const { path } = experiments();
  openShelf(path, { attributes: ['owner'] });
  assert.equal(openShelf(path).check().length, 3);
  assert.throws(() => openShelf(path, { levels: ['other'] }), coded('INVALID', 'levels'));
  byHand({ 'perdure.shelf.json': '{ "levels": 3 }' }, path);
  assert.throws(() => openShelf(path, EXPERIMENTS), coded('INVALID', 'perdure.shelf.json'));
  assert.equal(textAt(path, 'perdure.shelf.json'), '{ "levels": 3 }');
});

test('a layout that makes no sense is refused before anything is made', () => {
  const path = newPath();
  for (const [options, words] of [
    [{ level: [] }, 'no option'],
    [{ levels: ['a', 'a'] }, 'Level 2'],
    [{ levels: [{ name: 'a', optional: true }, 'b'] }, 'prefix'],
    [{ levels: [{ name: 'a', values: ['x'], default: 'y' }] }, 'default'],
    [{ attributes: { n: { type: 'int' } } }, 'type'],
    [{ metadataFile: '../m.json' }, 'plain name'],
  ])
    assert.throws(() => openShelf(path, options), coded('INVALID', words));
  assert.equal(fs.existsSync(path), false);
});

test('create refuses what is there, missing or wrong, and leaves no trace', () => {
  const shelf = experiments();
  const before = allIn(shelf.path);
  for (const [values, code, words] of [
    [{ project: 'churn', run: 'run-0', epochs: 1 }, 'EXISTS', join(FIRST)],
    [{ epochs: 1 }, 'INVALID', 'project is missing'],
    [{ project: 'new' }, 'INVALID', 'epochs is missing'],
    [{ project: 'new', epochs: '1' }, 'INVALID', 'epochs must be a number'],
    [{ project: 'new', kind: 'desk', epochs: 1 }, 'INVALID', 'laboratory'],
    [{ project: 'Documentation', epochs: 1 }, 'INVALID', 'free folders'],
  ])
    assert.throws(() => shelf.create(values), coded(code, words));
  assert.deepEqual(allIn(shelf.path), before);
  const tricky = openShelf(newPath(), {
    levels: [{ name: 'a', prefix: 'a_', optional: true }, 'b'],
  });
  assert.throws(() => tricky.create({ b: 'a_1' }), coded('INVALID', 'read back'));
});

test('a date or a time is made unique, and a day is shared where that is enough', () => {
  const made = (...levels) => {
    const shelf = openShelf(newPath(), { levels });
    const paths = namesOf([shelf.create(), shelf.create(), shelf.create()]);
    assert.deepEqual([new Set(paths).size, shelf.check()], [3, []]);
    return [shelf, paths];
  };
  mock.timers.enable({ apis: ['Date'], now: new Date(2024, 5, 10, 23, 59, 58) });
  const day = '2024-06-10';
  const [shelf, paths] = made({ name: 'date', auto: 'date' });
  const [timed, times] = made({ name: 'at', auto: 'timestamp' });
  const [, nested] = made(
    { name: 'date', auto: 'date' },
    { name: 'n', prefix: 'n', auto: 'counter' },
  );
  mock.timers.reset();
  assert.deepEqual(paths, [day, `${day}_2`, `${day}_3`]);
  assert.equal(shelf.find({ date: day }).length, 3);
  assert.deepEqual(
    shelf.table().map(({ date }) => date),
    [day, day, day],
  );
  assert.deepEqual(new Set(timed.table().map(({ at }) => at)), new Set([`${day}_235958`]));
  assert.deepEqual(times.slice(0, 2), [`${day}_235958`, `${day}_235958_2`]);
  assert.deepEqual(nested, [`${day}/n0`, `${day}/n1`, `${day}/n2`]);
});

test('find selects by fields, by metadata or by a function', () => {
  const shelf = experiments();
  shelf.entry('fraud').meta.owner = 'ada';
  for (const [query, expected] of [
    [{ project: 'churn' }, [FIRST, SECOND]],
    [{ site: 'bonn', epochs: 20 }, [SECOND]],
    [{ site: null }, [FIRST, THIRD]],
    [{ epochs: '10' }, []],
    [{ tags: 'b' }, [FIRST]],
    [{ 'model.dropout': 0.5 }, [FIRST]],
    [{ model: { depth: 2 } }, [FIRST]],
    [{ owner: 'ada' }, [THIRD]],
    [{ constructor: null, notes: null }, [FIRST, SECOND]],
    [(entry) => entry.meta.epochs > 10 || entry.meta.owner, [SECOND, THIRD]],
  ])
    assert.deepEqual(namesOf(shelf.find(query)), expected, JSON.stringify(query));
  assert.throws(() => shelf.find(async () => false), coded('INVALID', 'async'));
  const [found] = shelf.find({ site: 'bonn' });
  shelf.entry(...found.names).meta.epochs = 21;
  assert.equal(found.meta.epochs, 21);
});

needs(
  test,
  'symlinks',
  'anyName',
)('without levels, every folder with metadata or files is found, and a loop of links ends', () => {
  const root = byHand({ 'a/b/x.txt': '', 'a/12:30/metadata.yaml': 'count: 1', 'empty/': '' });
  fs.symlinkSync('..', join(root, 'a/b/up'));
  const shelf = openShelf(root);
  assert.deepEqual(namesOf(shelf.find()), ['a/12:30', 'a/b']);
  shelf.find({ count: 1 })[0].meta.count = 2;
  assert.equal(textAt(root, 'a/12:30/metadata.yaml').trim(), 'count: 2');
});

test('a query accepts and refuses the same JSON as any other read', () => {
  const rowFor = (text) => openShelf(byHand({ 'e/metadata.json': text })).table()[0];
  const deep = `${'['.repeat(2000)}${']'.repeat(2000)}`;
  assert.equal(rowFor('{"a": 9007199254740993}').a, 9007199254740993n);
  for (const value of ['0.12345678901234567890', '1E999'])
    assert.equal(rowFor(`{"a": ${value}}`).a, value);
  for (const value of ['1, "a" : 2', deep])
    assert.throws(() => rowFor(`{"a": ${value}}`), /metadata\.json/, value);
  for (const text of ['{"a": "é"}', '\ufeff{"a": "é",}', Buffer.from('{"a": "é"}', 'latin1')])
    assert.equal(rowFor(text).a, 'é');
});

test('search looks at names, metadata and what describes a file', () => {
  const shelf = experiments();
  shelf.find({ site: 'bonn' })[0].put('scores.csv', [{ accuracy: 'hidden' }]);
  byHand({ [`${THIRD}/broken.npy`]: 'no' }, shelf.path);
  for (const [text, expected] of [
    ['DROPOUT', [FIRST]],
    ['cafe\u0301 fraud', [THIRD]],
    ['scores accuracy', [SECOND]],
    ['churn 20', [SECOND]],
    ['hidden', []],
  ])
    assert.deepEqual(namesOf(shelf.search(text)), expected, text);
});

test('a table has a row for each entry, or for each row of its file', () => {
  const shelf = openShelf(newPath(), { levels: ['project'] });
  const [a, b] = [shelf.create({ project: 'a', fit: { rate: 1 } }), shelf.create({ project: 'b' })];
  shelf.create({ project: 'c' });
  a.put('results.csv', [
    { project: 'x', loss: 1 },
    { project: 'y', loss: 2 },
  ]);
  byHand(
    { 'results.csv': '\ufeffloss;fit.rate\r\n0,5;7\r\n', 'metadata.json': { project: 'p' } },
    b.path,
  );
  const headA = { project: 'a', path: a.path, 'fit.rate': 1 };
  const headB = { project: 'b', path: b.path, 'meta.project': 'p' };
  assert.deepEqual(shelf.table().slice(0, 2), [
    { ...headA, files: [join(a.path, 'results.csv')] },
    { ...headB, files: [join(b.path, 'results.csv')] },
  ]);
  assert.deepEqual(shelf.table('results.csv'), [
    { ...headA, 'results.project': 'x', loss: 1 },
    { ...headA, 'results.project': 'y', loss: 2 },
    { ...headB, loss: 0.5, 'results.fit.rate': 7 },
  ]);
  assert.equal(shelf.table({ where: { project: 'c' } }).length, 1);
  a.put('score.json', { f1: 0.9 }).put('notes.txt', 'text');
  assert.deepEqual(shelf.table('score.json'), [{ ...headA, f1: 0.9 }]);
  assert.throws(() => shelf.table('notes.txt'), coded('INVALID', join('a', 'notes.txt')));
});

test('check lists every fault, and accepts free folders and stray files', () => {
  const shelf = openShelf(newPath(), EXPERIMENTS);
  byHand(
    {
      'Documentation/any/thing/': '',
      'README.md': '',
      'p/Documentation/x.txt': '',
      'p/metadata.json': { owner: 'ada' },
      'p/desk/run-0/metadata.json': { epochs: 1 },
      'p/field/a/metadata.json': { epochs: 'ten' },
      'p/field/b/x.txt': '',
      'p/field/c/metadata.json': { epochs: 1, owner: 'bob', kind: 'laboratory' },
      'p/field/d/metadata.json': '{\n  oops',
      'p/field/e/metadata.json': { epochs: 1 },
      'p/field/e/metadata.yaml': '',
      'p/field/e/raw/': '',
      'p/field/e/X.txt': '',
      'p/field/e/x.txt': '',
      'q/.DS_Store': '',
      'r/results.csv': '',
    },
    shelf.path,
  );
  const expected = [
    /^p\/desk: .*does not fit.*site \(s_\.\.\.\) or kind \(field, laboratory\)/,
    /^p\/field\/a\/metadata.json: epochs must be a number, not .ten.$/,
    /^p\/field\/b: epochs is missing$/,
    /^p\/field\/c\/metadata.json: owner is .bob., which contradicts the inherited .ada.$/,
    /^p\/field\/c\/metadata.json: kind is .laboratory., but its folder says .field.$/,
    /^p\/field\/d\/metadata.json: line 2: /,
    /^p\/field\/e\/metadata.yaml: it is ignored/,
    ...(canCheck('caseSensitive') ? [/^p\/field\/e\/x.txt: some systems/] : []),
    /^p\/field\/e\/raw: the folder is empty$/,
    /^q: the folder is empty$/,
    /^r: there is no folder in it for the level site/,
  ];
  const found = problemsOf(shelf);
  assert.equal(found.length, expected.length, found.join('\n'));
  found.forEach((line, index) => assert.match(line, expected[index]));
});

test('INI metadata has sections, types from the layout, conditions and dates', () => {
  const shelf = openShelf(newPath(), {
    levels: ['name'],
    metadataFile: 'metadata.ini',
    attributes: {
      'general.label': { type: 'string' },
      'general.method': { values: ['ERT', 'GPR'], required: true },
      'general.start': { type: 'date' },
      'ert.spacing': { type: 'number', requiredWhen: { 'general.method': 'ERT' } },
    },
  });
  const create = (name, more) => shelf.create({ name, 'general.method': 'GPR', ...more });
  assert.throws(() => create('x', { 'general.method': 'ERT' }), coded('INVALID', 'required when'));
  for (const start of ['20240230', '2024-0610', '10.06.2024', '20240610_2500', '2024-13-01'])
    assert.throws(() => create('x', { 'general.start': start }), coded('INVALID', 'a date'));
  for (const start of ['20240610', '20240610_1200', '2024-02-29', '2024-06-10T12:00:00.5+02:00'])
    assert.equal(create(start, { 'general.start': start }).meta.general.start, start);
  const entry = create('ert', {
    'general.method': 'ERT',
    'general.label': '12',
    'ert.spacing': 0.5,
  });
  entry.meta.ert.spacing *= 3;
  assert.match(textAt(entry.path, 'metadata.ini'), /\[ert\]\nspacing = 1.5/);
  assert.deepEqual(namesOf(shelf.find({ 'ert.spacing': 1.5, 'general.label': '12' })), ['ert']);
  const typed = '[general]\nmethod = ERT\nlabel = 7\nstart = 20240610\n[ert]\nspacing = 2.50\n';
  byHand({ 'hand/metadata.ini': typed }, shelf.path);
  assert.deepEqual(shelf.check(), []);
  shelf.entry('hand').meta.general.note = 'new';
  assert.equal(textAt(shelf.path, 'hand/metadata.ini').replace('note = new\n', ''), typed);
});

test('a newer shelf is refused untouched', () => {
  const root = byHand({ 'perdure.shelf.json': { shelf: 2, index: true } });
  for (const options of [undefined, EXPERIMENTS])
    assert.throws(() => openShelf(root, options), coded('NEWER_FORMAT', root, 'Upgrade'));
  assert.deepEqual(allIn(root), ['perdure.shelf.json']);
  assert.equal(textAt(root, 'perdure.shelf.json'), '{"shelf":2,"index":true}');
  assert.deepEqual(openShelf(byHand({ 'perdure.shelf.json': { shelf: 1 } })).check(), []);
});

test('a deleted shelf comes back with its layout', async () => {
  const shelf = openShelf(newPath(), { levels: ['run'], locking: 'lockfile' });
  for (const write of [
    () => shelf.create({ run: 1 }),
    () => shelf.put('a.txt', ''),
    () => shelf.withLock(() => {}),
  ]) {
    shelf.delete();
    await write();
    assert.deepEqual(openShelf(shelf.path).layout, shelf.layout);
  }
});

test('INI text that looks like a number is read as it was typed', () => {
  const root = byHand({ 'a/metadata.ini': 'version = 1.10  # new\nwell = 1e3\nkind = 2.0\n' });
  const text = { type: 'string' };
  const attributes = { version: text, well: text, kind: { values: ['2.0'] } };
  const { meta } = openShelf(root, { attributes }).entry('a');
  meta.n = 1;
  assert.deepEqual(toPlain(meta), { version: '1.10', well: '1e3', kind: '2.0', n: 1 });
  meta.version = '1.1';
  assert.equal(meta.version, '1.1');
});

test.run();
