// Queries over a shelf, against a bare loop that reads and parses the same files.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { openShelf } from '../dist/files/shelf/index.js';
import { median, millisecondsOf } from './tools.js';

const PER_PROJECT = 100;
const TURNS = 9;

/** Writes a shelf's entries directly with `fs`, without syncs. */
function fill(path, count) {
  openShelf(path, { levels: ['project', 'run'] });
  for (let i = 0; i < count; i++) {
    const folder = `${path}/project-${Math.floor(i / PER_PROJECT)}/run-${i % PER_PROJECT}`;
    const meta = { epochs: i % 10, rate: 1 / (i + 1), notes: `Run number ${i}`, tags: ['a', 'b'] };
    const results = Array.from({ length: 5 }, (_, step) => ({ step, loss: 1 / (i + step + 1) }));
    fs.mkdirSync(folder, { recursive: true });
    fs.writeFileSync(`${folder}/metadata.json`, `${JSON.stringify(meta, null, 2)}\n`);
    fs.writeFileSync(`${folder}/results.json`, `${JSON.stringify(results, null, 2)}\n`);
  }
  return { path, count };
}

const parse = (path) => JSON.parse(fs.readFileSync(path, 'utf8'));
const filesIn = (folder) =>
  fs.readdirSync(folder).flatMap((name) => (name === 'metadata.json' ? [] : `${folder}/${name}`));

/** The rows that `rowsOf` gives for each entry. */
function bare(path, rowsOf) {
  const rows = [];
  for (const project of fs.readdirSync(path).filter((name) => name.startsWith('project-'))) {
    for (const run of fs.readdirSync(`${path}/${project}`)) {
      const folder = `${path}/${project}/${run}`;
      rows.push(...rowsOf({ project, run, path: folder, ...parse(`${folder}/metadata.json`) }));
    }
  }
  return rows;
}

/** Each query, written for perdure and as a bare loop. `rows` is the average number of results for an entry. */
const QUERIES = {
  find: {
    rows: 0.1,
    perdure: (path) => openShelf(path).find({ epochs: 3 }),
    bare: (path) => bare(path, (row) => (row.epochs === 3 ? [row] : [])),
  },
  table: {
    rows: 1,
    perdure: (path) => openShelf(path).table(),
    bare: (path) => bare(path, (row) => [Object.assign(row, { files: filesIn(row.path) })]),
  },
  joinedTable: {
    rows: 5,
    perdure: (path) => openShelf(path).table('results.json'),
    bare: (path) =>
      bare(path, (head) =>
        parse(`${head.path}/results.json`).map((row) => Object.assign({}, head, row)),
      ),
  },
};

async function msPerEntry(query, variant, { path, count }) {
  globalThis.gc();
  const run = () => assert.equal(query[variant](path).length, query.rows * count);
  return (await millisecondsOf(run)) / count;
}

/** The median ratio of two times that are taken in turns. */
async function ratioOf(one, other) {
  const ratios = [];
  while (ratios.length < TURNS) ratios.push((await one()) / (await other()));
  return median(ratios);
}

/** Each query's time as a multiple of the bare loop's, and how the cost of an entry grows. */
export async function queries(_variants, path) {
  const small = fill(`${path}/small`, 10_000);
  const ratios = {};
  for (const [name, query] of Object.entries(QUERIES)) {
    ratios[name] = await ratioOf(
      () => msPerEntry(query, 'perdure', small),
      () => msPerEntry(query, 'bare', small),
    );
  }
  const large = fill(`${path}/large`, 100_000);
  const growth = await ratioOf(
    () => msPerEntry(QUERIES.find, 'perdure', large),
    () => msPerEntry(QUERIES.find, 'perdure', small),
  );
  return { ...ratios, growth };
}
