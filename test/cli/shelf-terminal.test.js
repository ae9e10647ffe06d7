import assert from 'node:assert/strict';
import { PassThrough } from 'node:stream';
import { toPlain } from 'perdure';
import { openShelf } from 'perdure/shelf';
import { test } from 'uvu';
import { Terminal } from '../../dist/cli/shelf/terminal.js';
import { alignedLines } from '../../dist/cli/shelf/columns.js';
import { Interview } from '../../dist/cli/shelf/interview.js';
import { screenLines } from '../../dist/cli/shelf/table.js';
import { byHand } from '../files/shelf/support.js';
import { newPath } from '../support/index.js';
import { needs } from '../support/needs.js';
import { inTerminal } from './run.js';

test('on a terminal, a table is in aligned columns', () => {
  const path = byHand({
    'a/metadata.json': { n: 5, who: '東京', tags: [1] },
    'a/x.txt': '',
    'b/metadata.json': { n: -1.25, who: '\x1b[1m' },
  });
  assert.deepEqual(screenLines(openShelf(path).table(), path, 80), [
    'path  files      n  who        tags',
    'a     x.txt      5  東京       [1]',
    'b            -1.25  \\u001b[1m',
  ]);
  const columns = [
    ['one', 'a'],
    ['two', 'b'],
    ['three', 'far too long to fit'],
  ];
  assert.deepEqual(alignedLines(columns, 12), [
    '   one  two',
    '1  a    b',
    '',
    '   three',
    '1  far too long to fit',
  ]);
});

/** Answers the questions of `add` with these lines. */
async function interview(shelf, lines, given) {
  const [input, screen] = [new PassThrough(), new PassThrough()];
  const terminal = new Terminal(input, screen);
  input.end(lines.map((line) => `${line}\n`).join(''));
  const request = await new Interview(shelf, { values: {}, files: [], ...given }).run(terminal);
  return { ...request, screen: String(screen.read()) };
}

test('Enter copies nothing from another entry, and typed text is taken as it is', async () => {
  const shelf = openShelf(newPath(), {
    levels: [
      { name: 'kind', values: ['field', 'lab'], default: 'field' },
      { name: 'site', prefix: 's_', optional: true },
      'label',
    ],
    attributes: {
      day: { type: 'date', required: true },
      who: {},
      volts: { values: [12, 24] },
      tags: { type: 'array', values: ['a', 'b'] },
    },
  });
  shelf.create({ label: 'one', day: '20240610', who: 'ada' });
  byHand({ 'lab/broken/metadata.json': '{' }, shelf.path);
  const lines = ['', '', '', 'one', 'on', '', 'x', '20240611', '', '1', '12', 'a, b', ''];
  const { values, screen } = await interview(shelf, lines, { files: ['r.csv'] });
  assert.deepEqual(values, {
    kind: 'field',
    label: 'on',
    day: '20240611',
    volts: 12,
    tags: ['a', 'b'],
  });
  for (const part of [
    'such as: ada',
    'is required',
    'field/one is there already',
    'must be a date',
    'Type one of: 12, 24',
    "New entry field/on\n  day = '20240611'",
    'copy r.csv',
  ])
    assert.ok(screen.includes(part), `${part} in ${screen}`);
});

test('going back forgets an answer and what followed from it, also from the summary', async () => {
  const shelf = openShelf(newPath(), {
    attributes: {
      spacing: { type: 'number', requiredWhen: { method: 'ERT' } },
      method: { values: ['GPR', 'ERT'], required: true },
    },
  });
  const lines = ['<', '../x', 'a', '<', 'b', 'ert', '2', '<', '<', 'g', 'y'];
  const { values, entryPath, screen } = await interview(shelf, lines);
  assert.deepEqual([values, entryPath], [{ method: 'GPR' }, 'b']);
  assert.match(screen, /not a path within/);
  for (const end of [['no'], []])
    await assert.rejects(interview(shelf, ['a', 'GPR', ...end]), { code: 'PERDURE_DECLINED' });
  const entry = shelf.entry('c').assign({ method: 'ERT' });
  assert.match(
    (await interview(shelf, ['1', ''], { entryPath: 'c' })).screen,
    /Add to c\n {2}spacing = 1\n/,
  );
  assert.deepEqual(toPlain(entry.meta), { method: 'ERT' });
  assert.equal(
    new Interview(shelf, { values: { spacing: 1 }, entryPath: 'c' }).hasQuestions,
    false,
  );
});

const UP = '\x1b[A';

async function answer(shelf, dialogue) {
  const terminal = inTerminal('"$NODE" "$MAIN" shelf add "$SHELF"', { SHELF: shelf.path });
  for (const [prompt, keys] of dialogue) {
    await terminal.until(prompt);
    terminal.stdout = '';
    terminal.child.stdin.write(keys);
  }
  return terminal.exit;
}

needs(test, 'terminal')(
  'on a terminal, add asks for what is missing and offers what it knows',
  async () => {
    const shelf = openShelf(newPath(), {
      levels: ['project', { name: 'run', auto: 'counter' }],
      attributes: {
        owner: { required: true },
        spacing: { type: 'number', requiredWhen: { method: 'ERT' }, description: 'in metres' },
        method: { values: ['GPR', 'ERT'], required: true },
      },
    });
    shelf.meta.owner = 'ada';
    shelf.create({ project: 'churn', method: 'GPR' });
    assert.equal(
      await answer(shelf, [
        ['churn', 'churn\r'],
        ['ERT', '\x03'],
      ]),
      5,
    );
    assert.equal(shelf.find().length, 1);
    const dialogue = [
      ['churn', `${UP}\r`],
      ['ERT', 'ERT\r'],
      ['in metres', 'x\r'],
      ['must be a number', '2\r'],
      ['Write this?', '\r'],
    ];
    assert.equal(await answer(shelf, dialogue), 0);
    const { meta } = shelf.entry('churn', 'run-1');
    assert.deepEqual(toPlain(meta), { owner: 'ada', method: 'ERT', spacing: 2 });
  },
);

needs(test, 'terminal')('table prints columns to a terminal, and not CSV', async () => {
  const SHELF = byHand({ 'a/metadata.json': { n: 10 } });
  const terminal = inTerminal('"$NODE" "$MAIN" shelf table "$SHELF"', { SHELF });
  assert.equal(await terminal.exit, 0);
  assert.equal(terminal.stdout, 'path  files   n\r\na            10\r\n');
});

test.run();
