import assert from 'node:assert/strict';
import fc from 'fast-check';
import { test } from 'uvu';
import { editDocument, parseDocument } from '../../../dist/files/documents/content.js';
import { coded } from '../../support/index.js';

function edited(path, bytes, change) {
  const value = structuredClone(parseDocument(path, Buffer.from(bytes)));
  change(value);
  const result = editDocument(path, Buffer.from(bytes), value);
  assert.deepEqual(parseDocument(path, result), value);
  return result;
}

const TEXTS = {
  yml: `# head
name:   'widget'   # aligned
price: 3.50

tags: [a, "b"]  # flow
size:
    # inner
    width: 1
    note: |
        two
        lines
parts:
- id: 1  # one
  n: 0
# about two
- id: 2
  n: 0
blank:  # nothing
# foot
`,
  json: `// head
{
\t"name": "widget", // aligned
\t"price": 3.50,
\t/* flow */ "tags": ["a", "b"],
\t"size": { "width": 1 },
\t"parts": [
\t\t{ "id": 1, "n": 0 }, // one
\t\t// about two
\t\t{ "id": 2, "n": 0 } // two
\t],
}
`,
  toml: `# head
name   = 'widget'   # aligned
price = 3.50
day = 2024-06-10
tags = ["a", "b"]  # flow

[size]
# inner
width = 1

[[parts]]
id = 1 # one
n = 0

[[parts]]
id = 2
n = 0
`,
  ini: `; head
name: widget
price=3.50

[size]
# inner
width = 1
note = two
    lines

; foot
`,
};

/** A change, and the only piece of text that it may replace. */
const CASES = {
  yml: [
    [(it) => (it.name = 'no'), "'widget'", "'no'"],
    [(it) => (it.size.width = 2), 'width: 1', 'width: 2'],
    [(it) => (it.size.depth = 'no'), 'parts:', '    depth: "no"\nparts:'],
    [(it) => (it.size.note = 'a\nb\n'), 'two\n        lines', 'a\n        b'],
    [(it) => it.tags.push('c'), '"b"]', '"b", c]'],
    [(it) => delete it.price, 'price: 3.50\n', ''],
    [(it) => (it.blank = ['x']), '# nothing\n', '# nothing\n- x\n'],
    [(it) => it.parts[0].n++, 'n: 0', 'n: 1'],
    [(it) => it.parts.push({ id: 3 }), 'blank', '- id: 3\nblank'],
    [(it) => it.parts.shift(), '- id: 1  # one\n  n: 0\n', ''],
    [(it) => it.parts.reverse(), /(- id: 1.*\n.*\n)(# about.*\n.*\n.*\n)/, '$2$1'],
  ],
  json: [
    [(it) => (it.name = 'no'), 'widget', 'no'],
    [(it) => (it.size.depth = 2), '"width": 1', '"width": 1, "depth": 2'],
    [(it) => it.tags.unshift('c'), '["a"', '["c", "a"'],
    [(it) => delete it.price, '\t"price": 3.50,\n', ''],
    [(it) => it.parts.push(3), '} // two', '}, // two\n\t\t3'],
    [(it) => (it.more = [1]), '\t],\n', '\t],\n\t"more": [\n\t\t1\n\t],\n'],
  ],
  toml: [
    [(it) => (it.name = 'gadget'), 'widget', 'gadget'],
    [(it) => (it.size.width = 2), 'width = 1', 'width = 2'],
    [(it) => it.parts[0].n++, 'n = 0', 'n = 1'],
  ],
  ini: [
    [(it) => (it.name = 'no'), 'widget', 'no'],
    [(it) => (it.more = 1), '3.50\n', '3.50\nmore = 1\n'],
    [(it) => (it.size.note = 'one'), 'two\n    lines', 'one'],
    [(it) => (it.other = { a: 1 }), '; foot\n', '; foot\n\n[other]\na = 1\n'],
  ],
};

const SAVED_AS = {
  'as it is': (text) => Buffer.from(text),
  'with CRLF and a mark': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  'as UTF-16': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'as Windows-1252': (text) => Buffer.from(text.replace('head', 'café'), 'latin1'),
};

for (const [format, cases] of Object.entries(CASES)) {
  for (const [how, save] of Object.entries(SAVED_AS)) {
    test(`an edit of ${format} saved ${how} touches only what changed`, () => {
      for (const [change, from, to] of cases) {
        const result = edited(`a.${format}`, save(TEXTS[format]), change);
        const expected = save(TEXTS[format].replace(from, to));
        assert.equal(result.toString('latin1'), expected.toString('latin1'));
      }
    });
  }
}

test('a change to an anchored value does not reach its aliases', () => {
  const text = 'a: &x\n  n: 1 # one\nb: *x\nc:\n  <<: *x\n  m: 2\n';
  assert.match(String(edited('a.yml', text, (it) => it.a.n++)), /# one/);
  assert.match(String(edited('a.yml', text, (it) => it.b.n++)), /# one/);
  assert.equal(String(edited('a.yml', text, (it) => it.c.n++)), `${text}  n: 2\n`);
});

test('an INI value keeps the comment after it', () => {
  const text = 'n = 5 ; five\nm = 6 # six\n';
  const change = (it) => Object.assign(it, { n: 7, m: 'many' });
  assert.equal(String(edited('a.ini', text, change)), 'n = 7 ; five\nm = many  # six\n');
});

test('a file of comments alone keeps them', () => {
  assert.equal(String(edited('a.yml', '# hi', (it) => (it.a = 1))), '# hi\na: 1');
});

test('text whose encoding cannot be detected is refused, and the error says what to do', () => {
  const bytes = Buffer.from('a: 1\nb: \xcf\xf0\xe8\xe2\xe5\xf2\n', 'latin1');
  assert.throws(() => parseDocument('a.yml', bytes), coded('INVALID', 'line 2', 'Save it as'));
});

test('what a format cannot hold is refused', () => {
  const edit = () => editDocument('a.toml', Buffer.from(TEXTS.toml), { name: null });
  assert.throws(edit, coded('UNSUPPORTED', 'name'));
});

const leaf = fc.oneof(
  fc.integer(),
  fc.boolean(),
  fc.constantFrom(0.5, '', 'no', '007', 'a: b', '- x', 'two\nlines', "it's", '"q"', 'é', '$&'),
);
const name = fc.constantFrom('id', 'n', 'a b', 'width', 'name', 'tags', 'parts');
const fields = (value) => fc.dictionary(name, value, { maxKeys: 3, noNullPrototype: true });
const { tree } = fc.letrec((tie) => ({
  tree: fc.oneof(
    { maxDepth: 2 },
    leaf,
    fc.array(tie('tree'), { maxLength: 3 }),
    fields(tie('tree')),
  ),
}));

function containersOf(value) {
  return typeof value === 'object' && value
    ? [value, ...Object.values(value).flatMap(containersOf)]
    : [];
}

for (const format of Object.keys(TEXTS)) {
  test(`random edits of ${format} read back, and keep the first comment`, () => {
    const step = fc.tuple(fc.nat(), fc.nat(3), name, format === 'ini' ? leaf : tree);
    const property = fc.property(fc.array(step, { minLength: 1, maxLength: 5 }), (steps) => {
      let text = TEXTS[format];
      for (const [where, how, key, given] of steps) {
        text = edited(`a.${format}`, text, (root) => {
          const all = containersOf(root);
          const [at, value] = [all[where % all.length], structuredClone(given)];
          if (Array.isArray(at)) at[['push', 'unshift', 'shift', 'reverse'][how]](value);
          else if (how === 0) delete at[key];
          else at[key] = value;
        });
        assert.match(String(text), /head/);
      }
    });
    fc.assert(property, { seed: 1, numRuns: Number(process.env.EDIT_RUNS ?? 60) });
  });
}

test('an element whose id changes keeps its comments and its form', () => {
  for (const [format, text] of Object.entries(TEXTS)) {
    if (!text.includes('parts')) continue;
    const result = edited(`a.${format}`, text, (it) => (it.parts[0].id = 7));
    assert.equal(String(result), text.replace(/(id"?(:| =) )1/, '$17'));
  }
});

test('a YAML scalar that has an alias can be changed', () => {
  const result = edited('a.yml', 'a: &x 1 # first\nb: *x\n', (it) => (it.a = 2));
  assert.equal(String(result), 'a: 2 # first\nb: 1\n');
});

test.run();
