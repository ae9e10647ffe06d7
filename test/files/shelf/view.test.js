import assert from 'node:assert/strict';
import { start } from 'node:repl';
import { PassThrough } from 'node:stream';
import { inspect, promisify } from 'node:util';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { newPath } from '../../support/index.js';
import { byHand } from './support.js';

const datasets = () =>
  openShelf(
    byHand({
      'train/batch-1/metadata.json': { rows: 5, tags: ['a'] },
      'train/batch-1/x.txt': 'hello',
      'train/files/metadata.json': '{',
    }),
  );

test('printing an entry shows its tree, broken files included', () => {
  const train = datasets().entry('train');
  const lines = inspect(train).split('\n');
  assert.deepEqual(lines.slice(0, 3), [
    'train/',
    "├── batch-1/  rows: 5, tags: [ 'a' ]",
    '│   └── x.txt  5 B',
  ]);
  assert.match(lines[3], /^└── files\/ .*line 1/);
  assert.match(
    train.view({ depth: 0, limit: 1 }),
    /^train\/\n├── batch-1\/ \.\.\..*\n└── \.\.\. 1 more$/,
  );
  assert.match(inspect([train]), /^\[ Entry .train. \]$/);
});

test('the REPL completes children, and a child has its entry’s members', async () => {
  const shelf = datasets();
  const repl = start({ input: new PassThrough(), output: new PassThrough() });
  repl.context.data = shelf.browse;
  const complete = async (line) => (await promisify(repl.completer)(line))[0];
  assert.deepEqual(await complete('data.tr'), ['data.train']);
  assert.ok((await complete('data.train.ba')).includes('data.train.batch_1'));
  repl.close();
  const batch = shelf.browse.train['batch-1'];
  assert.deepEqual([batch.meta.rows, batch.get('x.txt')], [5, 'hello']);
  assert.equal(inspect(shelf.browse.train.batch_1), batch.view());
  assert.equal(shelf.browse.train.files.name, 'files');
});

test('names and metadata stay text in a terminal and in a page', () => {
  const shelf = openShelf(newPath());
  const markup = '<img src=x onerror="alert(1)">&\u001b[31m\n';
  shelf.entry(markup).put(`${markup}.txt`, '', { meta: { [markup]: markup } });
  assert.equal(shelf.view().split('\n').length, 3);
  assert.ok(!shelf.view().includes('\u001b'));
  const html = shelf[Symbol.for('Jupyter.display')]()['text/html'];
  assert.deepEqual([...new Set(html.match(/<\w+/g))], ['<div', '<details', '<summary', '<span']);
  assert.ok(html.includes('&#60;img src=x onerror=&#34;alert(1)&#34;&#62;&#38;'));
});

test('files are properties that are read when they are used, and hide nothing', () => {
  const root = byHand({
    'a-1.json': '[1]',
    'b.txt': 'b',
    'b.json': '{',
    'path.txt': 'p',
    'c/': '',
    'c.txt': 'c',
  });
  const { browse } = openShelf(root);
  byHand({ 'a-1.json': '[2]' }, root);
  assert.deepEqual([browse['a-1.json'], browse.a_1_json, browse.a_1], [[2], [2], [2]]);
  assert.deepEqual([browse.b, browse.b_txt], [undefined, 'b']);
  assert.throws(() => browse.b_json, /line 1/);
  assert.deepEqual(
    [browse.path, browse.path_txt, browse.c.name, browse.c_txt],
    [root, 'p', 'c', 'c'],
  );
});

test('a page shows columns and shapes, and reads only the start of a large table', () => {
  const wide = Array.from({ length: 22 }, (_, i) => `c${i}`).join();
  const large = `a,b\n${`1,${'x'.repeat(1000)}\n`.repeat(300)}`;
  const shelf = openShelf(
    byHand({ 'r.csv': 'step,<b>\n1,2\n', 'wide.csv': wide, 'large.csv': large, 'bad.npy': 'no' }),
  );
  shelf.put('x.npy', { data: new Float32Array(6), shape: [2, 3] });
  const html = shelf.toHTML();
  for (const part of [
    '1 row  columns: step, &#60;b&#62;<',
    'Float32Array [2 &#215; 3]',
    'c19, ... 2 more',
    'KiB  columns: a, b<',
    'bad.npy',
  ])
    assert.ok(html.includes(part), `${part} in ${html}`);
});

test.run();
