// Random edits of generated documents. EDIT_RUNS sets how many documents of each format.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { test } from 'uvu';
import { editDocument, parseDocument } from '../../../dist/files/documents/content.js';
import { needs } from '../../support/needs.js';
import { PYTHON } from '../../support/programs.js';
import { DOCUMENTS, Generator } from './generate.js';

const RUNS = Number(process.env.EDIT_RUNS ?? 120);
const TEXTS = [
  'off',
  '007',
  '',
  'a: b',
  '- x',
  'a\nb',
  'a, b?',
  "it's",
  '"q"',
  'é',
  '$&',
  '# x',
  '=',
];

const childrenOf = (node) => [...(node.items?.entries() ?? node.fields ?? [])];

/** Every node with the keys that lead to it. */
function walk(node, path = []) {
  return [{ node, path }, ...childrenOf(node).flatMap(([key, it]) => walk(it, [...path, key]))];
}

function valueOf(node) {
  if (node.items) return node.items.map(valueOf);
  if (!node.fields) return node.value;
  return Object.fromEntries([...node.fields].map(([name, field]) => [name, valueOf(field)]));
}

/** The provenance that live values would report: the index that each element had before the change. */
function provenanceOf(node, indexes) {
  if (!indexes.has(node)) return undefined;
  const parts = childrenOf(node).map(([key, child]) => [key, provenanceOf(child, indexes)]);
  return {
    index: indexes.get(node),
    parts: node.items ? parts.map((it) => it[1]) : new Map(parts),
  };
}

function newNode(g, depth) {
  const node = { comments: [], inside: [] };
  const kind = g.below(depth > 0 ? 6 : 1) - 3;
  if (kind <= 0)
    return { ...node, value: g.pick(g.unique(), 0.5, false, g.pick(...TEXTS), g.pick(...TEXTS)) };
  const children = g.times(0, 2, () => newNode(g, depth - 1));
  if (kind === 1) return { ...node, items: children };
  return { ...node, fields: new Map(children.map((child) => [g.key(), child])) };
}

/** Makes one change to the tree. If a value is replaced, gives the old node and the new. */
function edit(g, root, format) {
  const { node } = g.pick(...walk(root).filter(({ node }) => node.items ?? node.fields));
  let fresh = newNode(g, format === 'ini' ? 0 : 2);
  if (format === 'ini' && node === root && g.oneIn(2)) {
    fresh = { comments: [], inside: [], fields: new Map([[g.key(), fresh]]) };
  }
  const [key, old] = g.pick(...childrenOf(node), []);
  const { items, fields } = node;
  const how = old ? g.below(items ? 6 : 3) : 2;
  if (how === 0) {
    // What is inside the old value may go, and the comment on its line stays.
    fresh.comments = old.comments;
    if (items) items[key] = fresh;
    else fields.set(key, fresh);
    return [old, fresh];
  }
  if (fields) void (how === 1 ? fields.delete(key) : fields.set(g.key(), fresh));
  else if (how === 1) items.splice(key, 1 + g.below(2));
  else if (how < 4) items.splice(how === 2 ? items.length : key, 0, fresh);
  else if (how === 4) items.reverse();
  else items.push(items.shift());
  return [];
}

const count = (text, piece) => text.split(piece).length - 1;
const isLeaf = (node) => !node.items && !node.fields;

/** Saves one random change, and checks the new text against the tree. */
function save(g, root, text, format) {
  const path = `a.${format}`;
  const oldPaths = new Map(walk(root).map(({ node, path }) => [node, path]));
  const indexes = new Map([...oldPaths].map(([node, path]) => [node, path.at(-1)]));
  const before = valueOf(root);
  const [replaced, fresh] = edit(g, root, format);
  const value = valueOf(root);
  const bytes = editDocument(path, Buffer.from(text), value, {}, provenanceOf(root, indexes));
  const edited = String(bytes);
  // Reordering equal values leaves the text unchanged. The tree then no longer matches the text, so
  // stop here.
  if (isDeepStrictEqual(before, value)) return assert.equal(edited, text);
  const lined = edited.replaceAll('\r\n', '\n');
  assert.deepEqual(parseDocument(path, bytes), value);
  const nodes = walk(root);
  const pieces = nodes.flatMap(({ node }) =>
    [...node.comments, ...node.inside, node.text ?? []].flat(),
  );
  for (const piece of [...g.free, ...pieces]) {
    const wanted = Math.max(1, pieces.filter((it) => it === piece).length);
    assert.ok(count(lined, piece) >= wanted, `${piece} is lost in:\n${edited}`);
  }
  // In a document without aliases, replacing one simple value must leave the rest of the text unchanged.
  const isSimple = replaced?.text && !/\n/.test(replaced.text + replaced.value + fresh.value);
  if (isSimple && isLeaf(fresh) && !/[&*]k/.test(text) && count(text, replaced.text) === 1) {
    const [head, tail] = text.split(replaced.text);
    assert.ok(edited.startsWith(head.trimEnd()) && edited.endsWith(tail.trimStart()), edited);
  }
  const leaves = nodes.filter(({ node }) => isLeaf(node));
  return {
    format,
    text,
    edited,
    kept: leaves
      .filter(({ node }) => oldPaths.has(node))
      .map((it) => [oldPaths.get(it.node), it.path]),
    assigned: leaves
      .filter(({ node }) => !oldPaths.has(node))
      .map((it) => [it.path, it.node.value]),
    size: leaves.length,
  };
}

/** Texts that YAML 1.1 could take for something else, as keys and as values, in and outside brackets. */
function awkwardSaves() {
  const signs = [...'\t\n\x7f\x85\x9f\u2028\ufeff\uffff?:=<-*&!%@`~,'];
  const texts = signs.flatMap((it) => [it, it + it, `a${it}b`, `${it}a`, `a${it}`, `a\n${it}b\n`]);
  texts.push(
    'y',
    'Off',
    '1_0',
    '1:30',
    '0b1',
    '0o7',
    '1e3',
    '.5',
    '2024-01-01',
    '2024-1-1 1:00:00',
  );
  const fields = Object.fromEntries(texts.map((it) => [it, it]));
  const assigned = Object.keys(fields).map((it) => [['a', it], it]);
  return ['', 'a: { }\n'].map((text) => {
    const edited = String(editDocument('a.yml', Buffer.from(text), { a: fields }));
    return { format: 'yaml', text, edited, kept: [], assigned, size: assigned.length };
  });
}

const saves = [];

for (const [format, generate] of Object.entries(DOCUMENTS)) {
  test(`an edit of generated ${format} keeps the text of all other values and comments`, () => {
    for (let seed = 0; seed < RUNS; seed++) {
      const g = new Generator(seed);
      const { node, text: made } = generate(g);
      let text = g.oneIn(5) ? made.replaceAll('\n', '\r\n') : made;
      try {
        assert.deepEqual(parseDocument(`a.${format}`, Buffer.from(text)), valueOf(node));
        for (let step = 0; step < 3; step++) {
          const saved = save(g, node, text, format);
          if (!saved) break;
          saves.push(saved);
          text = saved.edited;
        }
      } catch (error) {
        const about = `Seed ${seed}: ${error.message}\nBefore:\n${text}\nWanted: ${JSON.stringify(valueOf(node))}`;
        throw new Error(about, { cause: error });
      }
    }
  });
}

needs(test, 'pythonModules')(
  'PyYAML and tomllib read all that was not assigned as before, and the rest as assigned',
  () => {
    const input = JSON.stringify([
      ...saves.filter(({ format }) => /yaml|toml/.test(format)),
      ...awkwardSaves(),
    ]);
    const script = join(import.meta.dirname, 'second-reader.py');
    const result = JSON.parse(execFileSync(PYTHON, [script], { input, maxBuffer: 1 << 28 }));
    assert.equal(result.faults.length, 0, result.faults[0]);
    assert.ok(result.compared > RUNS * 20);
  },
);

test.run();
