// Single edits, each with the exact text that it must give.
import assert from 'node:assert/strict';
import { test } from 'uvu';
import { editDocument, parseDocument } from '../../../dist/files/documents/content.js';
import { iniSyntax } from '../../../dist/files/documents/edit-ini.js';
import { jsonSyntax } from '../../../dist/files/documents/edit-json.js';
import { tomlSyntax } from '../../../dist/files/documents/edit-toml.js';
import { yamlSyntax } from '../../../dist/files/documents/edit-yaml.js';
import { coded } from '../../support/index.js';

const OPTIONS = { bigNumbers: 'bigint' };

function edited(format, text, change) {
  const [path, bytes] = [`a.${format}`, Buffer.from(text)];
  const value = parseDocument(path, bytes, OPTIONS);
  change(value);
  return String(editDocument(path, bytes, value, OPTIONS));
}

const set = (fields) => (it) => Object.assign(it, fields);
const MERGED = 'd: &d\n  on: 0644\ne:\n  <<: *d # m\n  z: 1\nf: *d # f\nzip: 01234\n';

// prettier-ignore
const CASES = {
  yml: [
    ['file: { owner: web, mode: 0644 }\n', (it) => (it.file.owner = 'x'), 'file: { owner: x, mode: 0644 }\n'],
    ['job: { name: a, backup: no }\n', (it) => (it.job.name = 'b'), 'job: { name: b, backup: no }\n'],
    ['a: [007, 012]\n', (it) => it.a.push(13), 'a: [007, 012, 13]\n'],
    ['a: [\n  1, # one\n  2 # two\n]\n', (it) => it.a.push(3), 'a: [\n  1, # one\n  2, # two\n  3\n]\n'],
    ['a: [1, 2, # both\n  3]\n', (it) => it.a.splice(1, 1), 'a: [1,\n  # both\n  3]\n'],
    [MERGED, (it) => (it.d.on = 5), 'd: &d\n  on: 5\ne:\n  <<: *d # m\n  z: 1\n  on: 0644\nf: # f\n  on: 0644\nzip: 01234\n'],
    [MERGED, (it) => (it.d.q = 2), 'd: &d\n  on: 0644\n  q: 2\ne:\n  # m\n  z: 1\n  on: 0644\nf: # f\n  on: 0644\nzip: 01234\n'],
    [MERGED, (it) => (it.d.on = it.e.on = it.f.on = 5), MERGED.replace('0644', '5')],
    ['a: &k x\n*k : 1\n', set({ x: 2 }), 'a: &k x\n*k : 2\n'],
    ['a: []  # c\n', (it) => it.a.push({ x: 1 }), 'a:  # c\n  - x: 1\n'],
    ['a:\n  - 1\n  # stays\n  - 2 # goes\n', set({ a: [] }), 'a: []\n# stays\n'],
    ['a:\n- id: 1 # goes\n  b: 2\n', (it) => delete it.a[0].id, 'a:\n- b: 2\n'],
    ['day: 2024-01-01\n', set({ day: '2024-02-02' }), 'day: 2024-02-02\n'],
    ['a:\n- 1 # c\n', (it) => (it.a[0] = { x: 1 }), 'a:\n- # c\n  x: 1\n'],
    ['day: soon\n', set({ day: '2024-02-02' }), 'day: "2024-02-02"\n'],
    ['a: 1\n    # deep\n', set({ a: 'x\ny\n' }), 'a: "x\\ny\\n"\n    # deep\n'],
    ['a: x', set({ a: 'x\ny\n' }), 'a: |\n  x\n  y\n'],
    ['a: |\n  x\nb: 1', (it) => delete it.b, 'a: |\n  x\n'],
    ['b: 1\na: |\n  x', set({ b: 2, c: 3 }), 'b: 2\nc: 3\na: |\n  x'],
    ['a: |-\n  x', set({ c: 3 }), 'a: |-\n  x\nc: 3'],
    ['l:\n  # one\n  - 1\n\n  # two\n  - 2\n', (it) => it.l.reverse(), 'l:\n  # two\n  - 2\n\n  # one\n  - 1\n'],
    ['l:\n- a: 1\n  # b: 1\n- a: 2\n  # b: 2\n', (it) => it.l.reverse().push(3), 'l:\n- a: 2\n  # b: 2\n- a: 1\n  # b: 1\n- 3\n'],
    ['a:\n  x: 1\n  # y: 2\n# end\n', set({ b: 1 }), 'a:\n  x: 1\n  # y: 2\nb: 1\n# end\n'],
    ['a: |\n  x\nb: 1\n  # c\n', (it) => delete it.b, 'a: |\n  x\n# c\n'],
    ['a:\n  k: |+\n    x\nb: 1\n\nc: 2\n', (it) => delete it.b, 'a:\n  k: |+\n    x\nc: 2\n'],
    ['l:\n- k: >\n    x\n- b\n      \n    # c\n- d\n', (it) => it.l.splice(1, 1), 'l:\n- k: >\n    x\n\n  # c\n- d\n'],
    ['? a\n: 1\n? b\n', set({ a: 2, b: 3 }), '? a\n: 2\n? b\n: 3\n'],
    ['a: {p, q: }\n', set({ a: { p: 1, q: 2 } }), 'a: {p: 1, q: 2 }\n'],
    ['a: [x: 1, y: 010]\n', set({ a: [{ x: 2 }, { y: 10, z: 1 }] }), 'a: [x: 2, {y: 010, z: 1}]\n'],
    ['a: !!binary aGk=\nb: 1\n', set({ b: 2 }), 'a: !!binary aGk=\nb: 2\n'],
    ['a: 12345678901234567891\n', set({ b: 2n ** 63n + 1n }), 'a: 12345678901234567891\nb: 9223372036854775809\n'],
    ['{"b": 1}', set({ a: 'x' }), '{"b": 1, "a": "x"}'],
    ['--- # c\n...\n', set({ a: 1 }), '--- # c\na: 1\n...\n'],
    ['null\n', set({ a: 1 }), 'a: 1\n'],
    ['{}\n', set({ a: 1 }), 'a: 1\n'],
    ['# h\na: 1 # c\n', (it) => delete it.a, '# h\n{}\n'],
    ['a: 1\r\n\nb: 2\n\r\nc: 3\r', set({ b: 4, d: 5 }), 'a: 1\r\n\nb: 4\n\r\nc: 3\rd: 5\r\n'],
  ],
  json: [
    ['{"a": NaN, "b": [-Infinity], "c": 1234567890123456789}', (it) => it.b.unshift(-0), '{"a": NaN, "b": [-0.0, -Infinity], "c": 1234567890123456789}'],
    ['{\n  // stays\n  "a": 1, // goes\n  "b": 2\n}', (it) => delete it.a, '{\n  // stays\n  "b": 2\n}'],
    ['{ "a": 1\n, "b": 2\n}', set({ b: 3 }), '{ "a": 1\n, "b": 3\n}'],
    ['{"a":1}', set({ b: { c: 1 } }), '{"a":1,"b":{"c":1}}'],
    ['{}', set({ a: [1] }), '{\n  "a": [\n    1\n  ]\n}'],
  ],
  toml: [
    ['day = 2024-01-01\n', set({ day: '2024-02-02' }), 'day = 2024-02-02\n'],
    ['day = 2024-01-01\n', set({ day: '2024-02-30' }), 'day = "2024-02-30"\n'],
    ['day = "2024-01-01"\n', set({ day: '2024-02-02' }), 'day = "2024-02-02"\n'],
    ['at = [07:32:00]\n', (it) => it.at.push('08:00:00'), 'at = [07:32:00, 08:00:00]\n'],
    ['a = 3.50  \nb = 1 \n[t]  \nc = -0.0\t\n', set({ a: 4 }), 'a = 4.0  \nb = 1 \n[t]  \nc = -0.0\t\n'],
    ['a = 0o644\nb = 0xFF\nc = 1_000\nd = 0b1\n', set({ a: 0o755, b: 171, c: 20000, d: -1 }), 'a = 0o755\nb = 0xAB\nc = 20_000\nd = -1\n'],
    [`a = """\nx"""\nb = '''x'''\nc = 'x'\n`, set({ a: 'x\n\\y', b: '\\\n', c: "it's" }), `a = """\nx\n\\\\y"""\nb = '''\\\n'''\nc = "it's"\n`],
    ['a = 2024-01-01T10:00:00-02:30\n', set({ a: new Date(0) }), 'a = 1969-12-31T21:30:00-02:30\n'],
    ['[d]\na = { v = 1 }\n', (it) => (it.d.b = { v: 2 }), '[d]\na = { v = 1 }\nb = { v = 2 }\n'],
    ['#:schema s.json\n# about d\n[d]\n', set({ a: 1 }), '#:schema s.json\na = 1\n# about d\n[d]\n'],
    ['[a.b]\nx=1\n', (it) => (it.a.y = 2), '[a]\ny = 2\n\n[a.b]\nx=1\n'],
    ['[a.b]\nx=1\n', (it) => delete it.a.b, '[a]\n'],
    ['a.b = 1\n', (it) => (it.a['c d'] = { e: 1 }), 'a.b = 1\na."c d" = { e = 1 }\n'],
    ['', set({ a: 1, b: { c: { d: 1 } }, e: [{ x: 1 }] }), 'a = 1\n\n[b.c]\nd = 1\n\n[[e]]\nx = 1\n'],
    ['t=1\n\n[[p]] # one\nd=2024-01-01\n\n# two\n[[p]]\n', (it) => it.p.reverse().push({ d: '2024-03-03' }), 't=1\n\n# two\n[[p]]\n\n[[p]] # one\nd=2024-01-01\n\n[[p]]\nd = 2024-03-03\n'],
    ['[[p]] # one\nm = 0o644\n', (it) => it.p.push(1), 'p = [{ m = 0o644 }, 1]\n# one\n'],
  ],
  ini: [
    ['deps =\n    red\n    blue\nx=1\n', (it) => (it.deps += '\ngreen'), 'deps =\n    red\n    blue\n    green\nx=1\n'],
    ['deps =\n  red\n  ; why\n  blue\n', set({ deps: 'blue\nred' }), 'deps =\n  ; why\n  blue\n  red\n'],
    ['deps =\n  red\n', set({ deps: '# no comment' }), 'deps = # no comment\n'],
    ['a=True \nq="x"', set({ a: false, q: 'y', n: 1 }), 'a=False \nq="y"\nn=1'],
    ['a =\nb = 1 ; c\n', set({ a: 1, b: '' }), 'a = 1\nb = ""  ; c\n'],
    ['a = 1 ; c\n', set({ a: 'x\ny' }), '; c\na = x\n\ty\n'],
    ['a = 1 ; c\n[s] ; d\n', set({ a: { b: 1 }, s: 2 }), '; c\ns = 2\n; d\n\n[a]\nb = 1\n'],
  ],
};

for (const [format, cases] of Object.entries(CASES)) {
  test(`edits of ${format} write what was assigned, and nothing else`, () => {
    for (const [text, change, wanted] of cases) assert.equal(edited(format, text, change), wanted);
  });
}

test('an edit that would change other text is refused', () => {
  const ordered = () => edited('yml', 'a: !!omap\n- x: 010\n- y: 2\n', (it) => (it.a[1].y = 3));
  assert.throws(ordered, coded('UNSUPPORTED', 'a.yml', 'the text of value.a', 'by hand'));
  assert.throws(
    () => edited('json', '{"a": NaN}', set({ b: NaN })),
    coded('UNSUPPORTED', 'value.b'),
  );
});

test('the check before a save compares text, so it catches a respelled value that parses the same', () => {
  // prettier-ignore
  const slips = [
    ['yml', yamlSyntax, 'n: 1\nmode: 0644\n', 'n: 2\nmode: 644\n', 'value.mode'],
    ['yml', yamlSyntax, 'n: 1\nl: [no]\n', 'n: 2\nl: ["no"]\n', 'value.l[0]'],
    ['yml', yamlSyntax, 'n: 1\non: 1\n', 'n: 2\n"on": 1\n', 'value.on'],
    ['yml', yamlSyntax, 'n: 1\na: &a 010\nb: *a\n', 'n: 2\na: 010\nb: 10\n', 'value.b'],
    ['yml', yamlSyntax, 'n: 1 # c\n# c\n', 'n: 2 # c\n', '# c'],
    ['json', jsonSyntax, '{"n": 1, "a": 1.0}', '{"n": 2, "a": 1}', 'value.a'],
    ['json', jsonSyntax, '{"n": 1 /* c */}', '{"n": 2}', '/* c */'],
    ['toml', tomlSyntax, 'n = 1\nd = 2024-01-01\n', 'n = 2\nd = "2024-01-01"\n', 'value.d'],
    ['toml', tomlSyntax, 'n = 1 # c\n', 'n = 2\n', '# c'],
    ['ini', iniSyntax, 'n = 1\n[s]\nv = 1.10\n', 'n = 2\n[s]\nv = 1.1\n', 'value.s.v'],
    ['ini', iniSyntax, 'n = 1 ; c\n', 'n = 2\n', '; c'],
  ];
  for (const [format, syntax, text, slip, named] of slips) {
    const { edit } = syntax;
    syntax.edit = () => [slip];
    try {
      assert.throws(() => edited(format, text, set({ n: 2 })), coded('UNSUPPORTED', named));
    } finally {
      syntax.edit = edit;
    }
  }
});

test.run();
