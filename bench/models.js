// Models in a store, compared with a table in SQLite at the same durability.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { openStore } from '../dist/index.js';
import { defineModel } from '../dist/files/models/index.js';
import { median, millisecondsOf } from './tools.js';

const ROUNDS = 10;

class Book {
  title = '';
  pages = 0;
  isRead = false;
}

function perdure(path, durability) {
  const storage = openStore(path, { durability });
  const define = () => defineModel(Book, 'authors/{authorId}/books/{id}.json', { storage });
  const books = define();
  return {
    save: (book) => books.create(book),
    // A newly defined model has no objects cached, so it decodes and validates each one.
    lister(model = define()) {
      return (key) => model.list(key);
    },
    together: (step) => storage.transaction(step),
    close: () => storage.close(),
  };
}

async function sqlite(path, durability) {
  const { default: Database } = await import('better-sqlite3');
  fs.mkdirSync(path, { recursive: true });
  const db = new Database(join(path, 'db'));
  db.pragma('journal_mode = WAL');
  db.pragma(`synchronous = ${durability === 'strict' ? 'FULL' : 'NORMAL'}`);
  db.exec(`CREATE TABLE books (authorId TEXT, id TEXT, title TEXT, pages INTEGER, isRead INTEGER,
    PRIMARY KEY (authorId, id)) WITHOUT ROWID`);
  const insert = db.prepare('INSERT INTO books VALUES (?, ?, ?, ?, ?)');
  const select = db.prepare('SELECT * FROM books WHERE authorId = ? ORDER BY id');
  return {
    save: (it) => insert.run(it.authorId, crypto.randomUUID(), it.title, it.pages, +it.isRead),
    lister: () => (key) => select.all(key.authorId),
    together: (step) => db.transaction(step)(),
    close: () => db.close(),
  };
}

const ENGINES = { perdure, sqlite };

function saveBooks(engine, authorId, count) {
  for (let i = 0; i < count; i++) {
    engine.save({ authorId, title: `Volume ${i}`, pages: i, isRead: i % 2 === 0 });
  }
}

/** Lists one author's books, and reads a field of each. */
function timeListing(engine, authorId, count) {
  const list = engine.lister();
  return millisecondsOf(() => {
    const pages = list({ authorId }).reduce((sum, book) => sum + book.pages, 0);
    assert.equal(pages, (count * (count - 1)) / 2);
  });
}

/**
 * Saves 1,100 objects, each in a commit of its own, and lists 500. `firstMs` is the first round, with
 * a cold JIT. The other figures are medians of the later half of the rounds, each in a new store.
 */
async function saveAndList(name, path, durability) {
  const rounds = [];
  for (let round = 0; round < ROUNDS; round++) {
    const engine = await ENGINES[name](join(path, String(round)), durability);
    const saveMs = await millisecondsOf(() => {
      saveBooks(engine, 'ada', 500);
      for (let i = 0; i < 6; i++) saveBooks(engine, `other-${i}`, 100);
    });
    const listMs = await timeListing(engine, 'ada', 500);
    rounds.push({ saveMs, listMs, totalMs: saveMs + listMs });
    engine.close();
    await nextTurn();
  }
  const warm = (figure) => [figure, median(rounds.slice(ROUNDS / 2).map((it) => it[figure]))];
  return { ...Object.fromEntries(Object.keys(rounds[0]).map(warm)), firstMs: rounds[0].totalMs };
}

export const strictModels = (name, path) => saveAndList(name, path, 'strict');

export const relaxedModels = (name, path) => saveAndList(name, path, 'relaxed');

/** How much slower it is to list one author's 100 books when 10,000 other authors have 10 books each. */
export async function childrenOfOne(name, path) {
  const alone = await ENGINES[name](join(path, 'alone'), 'relaxed');
  const crowded = await ENGINES[name](join(path, 'crowded'), 'relaxed');
  for (const engine of [alone, crowded]) saveBooks(engine, 'ada', 100);
  crowded.together(() => {
    for (let i = 0; i < 10_000; i++) saveBooks(crowded, `other-${i}`, 10);
  });
  const ratios = [];
  for (let i = 0; i < 300; i++) {
    ratios.push((await timeListing(crowded, 'ada', 100)) / (await timeListing(alone, 'ada', 100)));
    await nextTurn();
  }
  for (const engine of [alone, crowded]) engine.close();
  return { slowdown: median(ratios.slice(100)) };
}
