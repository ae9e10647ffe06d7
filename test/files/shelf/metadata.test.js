import assert from 'node:assert/strict';
import { join } from 'node:path';
import { toPlain } from 'perdure';
import { writeFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { coded, newPath, withSlashes } from '../../support/index.js';
import { allIn, byHand, namesOf, problemsOf, textAt } from './support.js';

const SEED = 1234567890123456789n;

for (const [file, text] of Object.entries({
  'metadata.json': `{"loss": NaN, "seed": ${SEED}, "n": 1}`,
  'metadata.yaml': `loss: .nan\nseed: ${SEED}\nn: 1\n`,
  'metadata.toml': `loss = nan\nseed = ${SEED}\nn = 1\n`,
  'metadata.ini': `loss = nan\nseed = ${SEED}\nn = 1\n`,
})) {
  test(`${file} with NaN and a long number is queried, and keeps both through a change`, () => {
    const root = byHand({ [`a/${file}`]: text, 'b/metadata.json': { seed: Number(SEED) } });
    const shelf = openShelf(root, { attributes: { seed: { type: 'number' } } });
    for (const found of [
      shelf.find({ seed: SEED }),
      shelf.find({ loss: NaN }),
      shelf.search(`${SEED}`),
    ])
      assert.deepEqual(namesOf(found), ['a']);
    assert.deepEqual([shelf.table()[0].seed, shelf.check()], [SEED, []]);
    const entry = shelf.entry('a');
    entry.meta.n = 2;
    assert.equal(textAt(root, 'a', file), text.replace(/1(?=\W*$)/, '2'));
    entry.assign({ seed: SEED + 1n });
    assert.deepEqual(toPlain(entry.meta), { loss: NaN, seed: SEED + 1n, n: 2 });
  });
}

test('bigNumbers reaches metadata, and a long fraction keeps its digits', () => {
  const text = '{"pi": 3.14159265358979323846, "n": 1}';
  const root = byHand({ 'a/metadata.json': `{"seed": ${SEED}}`, 'b/metadata.json': text });
  const shelf = openShelf(root);
  assert.equal(shelf.table({ bigNumbers: 'string' })[0].seed, String(SEED));
  assert.deepEqual(namesOf(shelf.find({ pi: Math.PI }, { bigNumbers: 'round' })), ['b']);
  assert.equal(shelf.entry('b').meta.pi, '3.14159265358979323846');
  shelf.entry('b').meta.n = 2;
  openShelf(root, { bigNumbers: 'round' }).entry('b').meta.n++;
  assert.equal(textAt(root, 'b/metadata.json'), text.replace('1}', '3}'));
  assert.deepEqual(allIn(root), ['a', 'a/metadata.json', 'b', 'b/metadata.json']);
});

test('onInvalid gets each broken file once, and the query goes on', () => {
  const root = byHand({
    'p/a/r.csv': 'x\n1\n',
    'p/b/metadata.json': '{',
    'p/c/r.csv': Buffer.from('x\n\0\x81\x81\x81\x81', 'latin1'),
    'q/metadata.yaml': '[',
    'q/d/r.csv': 'x\n1\n',
    'q/e/r.csv': 'x\n1\n',
  });
  const shelf = openShelf(root, { levels: ['project', 'run'] });
  const skipping = (query) => {
    const files = [];
    const onInvalid = ({ message }) =>
      files.push(/\w\/(\w\/)?\w+\.\w+(?=,)/.exec(withSlashes(message.replace(root, '')))[0]);
    return [query({ onInvalid }).map((it) => it.run ?? it.name), files];
  };
  const broken = ['p/b/metadata.json', 'q/metadata.yaml'];
  for (const query of [
    (o) => shelf.find({}, o),
    (o) => shelf.search('csv', o),
    (o) => shelf.table(o),
  ]) {
    assert.deepEqual(skipping(query), [['a', 'c'], broken]);
    assert.throws(() => query({}), coded('INVALID', join(broken[0])));
  }
  for (const query of [(o) => shelf.table('r.csv', o), (o) => shelf.tables(o)['r.csv']])
    assert.deepEqual(skipping(query), [['a'], [...broken, 'p/c/r.csv']]);
  const onInvalid = () => {};
  assert.throws(
    () => shelf.find((entry) => entry.entry(''), { onInvalid }),
    coded('INVALID', 'name'),
  );
  assert.throws(() => shelf.find({}, { onInvalid: true }), coded('INVALID', 'a function'));
});

test('a dotted name and its section are both kept, in either order', () => {
  const shelf = openShelf(newPath(), { levels: ['run'], metadataFile: 'metadata.ini' });
  const [dotted, section] = [{ 'general.who': 'me' }, { general: { what: 'x' } }];
  for (const entry of [
    shelf.create({ run: 'a', ...dotted, ...section }),
    shelf.create({ run: 'b', ...section, ...dotted }),
    shelf.entry('c').assign({ ...dotted, ...section }),
  ])
    assert.deepEqual(toPlain(entry.meta), { general: { who: 'me', what: 'x' } });
  assert.throws(
    () => shelf.create({ run: 'd', ...dotted, general: 1 }),
    coded('INVALID', 'not a section'),
  );
  byHand({ 'e/metadata.ini': '[a.b]\nc = 1\n' }, shelf.path);
  assert.deepEqual(toPlain(shelf.entry('e').assign({ 'a.b.c': 2 }).meta), { 'a.b': { c: 2 } });
});

test('a Date for a date attribute is stored in every format, and found', () => {
  const [day, time] = [new Date('2024-06-10'), new Date('2024-06-10T12:30:00.250Z')];
  for (const end of ['json', 'yaml', 'ini', 'toml']) {
    const attributes = { 'when.start': { type: 'date' } };
    const shelf = openShelf(newPath(), { levels: ['run'], attributes, metadataFile: `m.${end}` });
    const { meta } = shelf.create({ run: 1, when: { start: day } });
    assert.deepEqual(toPlain(meta).when.start, end === 'toml' ? day : '2024-06-10');
    meta.when.start = time;
    assert.deepEqual(toPlain(meta).when.start, end === 'toml' ? time : time.toISOString());
    assert.deepEqual([namesOf(shelf.find({ 'when.start': time })), shelf.check()], [['1'], []]);
    if (end !== 'toml')
      assert.throws(() => (meta.other = day), coded('UNSUPPORTED', "type 'date'"));
  }
});

test('INI has no quotes around a compact date or declared text, which read back as text', () => {
  const attributes = { day: { type: 'date' }, id: { type: 'string' }, flag: { values: ['true'] } };
  const shelf = openShelf(newPath(), { levels: ['run'], attributes, metadataFile: 'metadata.ini' });
  const values = { day: '20250201', id: '12', flag: 'true' };
  const entry = shelf.create({ run: 'a', ...values });
  assert.deepEqual(toPlain(entry.meta), values);
  entry.meta.day = '20250202';
  assert.equal(textAt(entry.path, 'metadata.ini'), 'day = 20250202\nid = 12\nflag = true\n');
  assert.deepEqual(namesOf(shelf.find({ day: '20250202' })), ['a']);
});

test('yes and no in YAML are booleans where the layout says so, and stay as written', () => {
  const root = byHand({ 'a/metadata.yaml': 'done: yes\nanswer: no\n' });
  const { meta } = openShelf(root, { attributes: { done: { type: 'boolean' } } }).entry('a');
  meta.n = 1;
  assert.deepEqual(toPlain(meta), { done: true, answer: 'no', n: 1 });
  assert.match(textAt(root, 'a/metadata.yaml'), /^done: yes\nanswer: no\n/);
});

test('a level with a key is written to the metadata, and checked', () => {
  const shelf = openShelf(newPath(), {
    levels: [
      { name: 'site', prefix: 's_', key: 'field.site' },
      { name: 'run', key: 'run' },
    ],
    attributes: { 'field.site': { required: true }, run: { type: 'number' } },
    metadataFile: 'metadata.ini',
  });
  const entry = shelf.create({ site: 7, run: 1, field: { area: 'A' } });
  assert.equal(textAt(entry.path, 'metadata.ini'), 'run = 1\n\n[field]\narea = A\nsite = 7\n');
  assert.equal(entry.meta.field.site, '7');
  assert.deepEqual(Object.keys(shelf.table()[0]).slice(0, 5), [
    'site',
    'run',
    'path',
    'files',
    'field.area',
  ]);
});

test('a boolean key agrees with every spelling of its value in the name of a folder', () => {
  const root = byHand({ 'off/metadata.json': { wet: false }, 'no/metadata.json': { wet: true } });
  const shelf = openShelf(root, {
    levels: [{ name: 'state', key: 'wet' }],
    attributes: { wet: { type: 'boolean' } },
  });
  assert.equal(shelf.create({ state: 'yes' }).meta.wet, true);
  assert.deepEqual(problemsOf(shelf), ["no/metadata.json: wet is true, but its folder says 'no'"]);
});

test('check reports metadata that contradicts a folder, also in a section of INI', () => {
  const root = byHand({
    's_North/01/metadata.ini': '[field]\nsite = South\n',
    's_North/02/metadata.ini': '[field]\nsite = North\n[maker]\nsite = Kiel\nrun =\n',
    's_North/03/metadata.yaml': 'run: 03\nmaker: { site: Kiel }\n',
  });
  const levels = [{ name: 'site', prefix: 's_' }, 'run'];
  const wrong = "s_North/01/metadata.ini: field.site is 'South', but its folder says 'North'";
  assert.deepEqual(problemsOf(openShelf(root, { levels })), [wrong]);
  const keyed = openShelf(root, { levels: [{ ...levels[0], key: 'field.site' }, 'run'] });
  assert.deepEqual(problemsOf(keyed), [
    wrong,
    "s_North/03/metadata.yaml: field.site is missing, but its folder says 'North'",
  ]);
  assert.throws(
    () => keyed.create({ site: 'N', run: 1, 'field.site': 'S' }),
    coded('INVALID', 'its folder says'),
  );
  assert.deepEqual(keyed.create({ run: 1, field: { site: 'West' } }).names, ['s_West', '1']);
  const twice = [
    { name: 'a', key: 'k' },
    { name: 'b', key: 'k' },
  ];
  assert.throws(() => openShelf(newPath(), { levels: twice }), coded('INVALID', 'taken'));
});

test('check of a shelf that is not there is an error', () => {
  const path = newPath();
  assert.throws(() => openShelf(path).check(), coded('NOT_FOUND', path));
});

test('a change to the layout keeps the comments in its file', () => {
  const root = byHand({ 'perdure.shelf.json': '{\n  // ours\n  "levels": ["run"]\n}\n' });
  openShelf(root, { attributes: ['owner'] });
  assert.match(textAt(root, 'perdure.shelf.json'), /\/\/ ours[^]*owner/);
});

test('of two equal elements, the one that stays keeps its text and its comment', () => {
  const root = byHand({ 'a/metadata.yaml': 'modes:\n- 010 # octal\n- 10 # decimal\n' });
  openShelf(root).entry('a').meta.modes.shift();
  assert.equal(textAt(root, 'a/metadata.yaml'), 'modes:\n- 10 # decimal\n');
});

test('a table with long numbers from the metadata can be written', () => {
  const root = byHand({ 'a/metadata.json': `{"seed": ${SEED}}`, 'b/metadata.json': { seed: 7 } });
  const rows = openShelf(root)
    .table()
    .map(({ seed }) => ({ seed }));
  writeFile(`${root}/all.csv`, rows);
  assert.equal(textAt(root, 'all.csv'), `seed\n${SEED}\n7\n`);
});

test('check takes a key in a section for a level only where it can hardly be another thing', () => {
  const root = byHand({
    's_North_Field/ERT/metadata.ini': '[field]\nsite = north field\n[device]\ntype = Syscal\n',
    's_South/ERT/metadata.ini': '[field]\nsite = s_South\n',
    's_West/ERT/metadata.json': '{ "field": { "site": "East" } }',
  });
  const levels = [{ name: 'site', prefix: 's_' }, 'type'];
  assert.deepEqual(problemsOf(openShelf(root, { levels })), []);
  assert.deepEqual(problemsOf(openShelf(root, { attributes: ['field.site'] })), [
    "s_West/ERT/metadata.json: field.site is 'East', but its folder says 'West'",
  ]);
});

test.run();
