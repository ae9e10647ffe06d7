// Wraps each engine in the same interface, with the settings that its docs advise for speed at the
// given durability. When a call returns, `strict` data survives a power loss, and `relaxed` data only a
// killed process.
import fs from 'node:fs';
import { join } from 'node:path';

async function perdure(path, durability) {
  const { PersistentDict } = await import('../dist/index.js');
  const dict = new PersistentDict(path, { durability });
  return {
    dict,
    get: (key) => dict.get(key),
    set: (key, value) => void dict.set(key, value),
    setAndFlush: (key, value) => dict.set(key, value).store.flush(),
    setInAsyncTransaction: (key, value) => dict.transactionAsync(() => void dict.set(key, value)),
    setAll: (rows) => dict.transaction(() => rows.forEach(([key, value]) => dict.set(key, value))),
    increment: (key) => void dict.update(key, (count) => count + 1),
    push: (key, item) => void dict.get(key).items.push(item),
    setField: (key, name, value) => void (dict.get(key)[name] = value),
    values: () => dict.values(),
    tidy: () => dict.store.compact(),
    close: () => dict.close(),
  };
}

async function sqlite(path, durability, { hasDefaultCache }) {
  const { default: Database } = await import('better-sqlite3');
  const { pack, unpack } = await import('msgpackr');
  const db = new Database(join(path, 'db'), { timeout: 60_000 });
  db.pragma('journal_mode = WAL');
  db.pragma(`synchronous = ${durability === 'strict' ? 'FULL' : 'NORMAL'}`);
  if (!hasDefaultCache) {
    db.pragma('cache_size = -262144');
    db.pragma('mmap_size = 1073741824');
  }
  db.exec('CREATE TABLE IF NOT EXISTS kv (key TEXT PRIMARY KEY, value BLOB) WITHOUT ROWID');
  const select = db.prepare('SELECT value FROM kv WHERE key = ?').pluck();
  const insert = db.prepare('INSERT OR REPLACE INTO kv VALUES (?, ?)');
  const get = (key) => unpack(select.get(key));
  const set = (key, value) => void insert.run(key, pack(value));
  const atomically = (fn) => db.transaction(fn).immediate;
  return {
    ...rewriting(get, set, atomically),
    *values() {
      for (const bytes of db.prepare('SELECT value FROM kv').pluck().iterate()) yield unpack(bytes);
    },
    tidy: () => db.pragma('wal_checkpoint(TRUNCATE)'),
    close: () => db.close(),
  };
}

async function lmdb(path, durability) {
  const { open } = await import('lmdb');
  const syncing = { strict: { overlappingSync: false }, relaxed: { noSync: true }, flushed: {} };
  const db = open({ path, sharedStructuresKey: Symbol.for('structures'), ...syncing[durability] });
  const atomically =
    (fn) =>
    (...args) =>
      db.transactionSync(() => fn(...args));
  return {
    ...rewriting(
      (key) => db.get(key),
      (key, value) => void db.putSync(key, value),
      atomically,
    ),
    values: () => db.getRange().map(({ value }) => value),
    setAndFlush: (key, value) => db.put(key, value).then(() => db.flushed),
    // As in perdure, a child transaction rolls back alone if its function throws.
    setInAsyncTransaction: (key, value) =>
      db.childTransaction(() => void db.put(key, value)).then(() => db.flushed),
    close: () => db.close(),
  };
}

async function level(path, durability, { hasDefaultCache }) {
  const { ClassicLevel } = await import('classic-level');
  const { pack, unpack } = await import('msgpackr');
  const valueEncoding = { name: 'msgpack', format: 'buffer', encode: pack, decode: unpack };
  const db = new ClassicLevel(path, {
    valueEncoding,
    ...(!hasDefaultCache && { cacheSize: 256 << 20 }),
  });
  await db.open();
  const options = { sync: durability !== 'relaxed' };
  const set = (key, value) => db.put(key, value, options);
  return {
    get: (key) => db.getSync(key),
    set,
    setAndFlush: set,
    setAll(rows) {
      const batch = db.batch();
      for (const [key, value] of rows) batch.put(key, value);
      return batch.write(options);
    },
    push: (key, item) => set(key, withItem(db.getSync(key), item)),
    setField: (key, name, value) => set(key, withField(db.getSync(key), name, value)),
    tidy: () => db.compactRange('', '\uffff'),
    close: () => db.close(),
  };
}

async function lowdb(path, durability) {
  const { LowSync } = await import('lowdb');
  const file = join(path, 'db.json');
  // lowdb's own adapter never syncs, and indents its JSON. This one does only what the durability needs.
  const adapter = {
    read: () => (fs.existsSync(file) ? JSON.parse(fs.readFileSync(file, 'utf8')) : null),
    write(data) {
      fs.writeFileSync(`${file}.tmp`, JSON.stringify(data), { flush: durability === 'strict' });
      fs.renameSync(`${file}.tmp`, file);
      if (durability !== 'strict') return;
      const fd = fs.openSync(path);
      fs.fsyncSync(fd);
      fs.closeSync(fd);
    },
  };
  const db = new LowSync(adapter, {});
  db.read();
  return {
    get: (key) => db.data[key],
    set: (key, value) => db.update((data) => (data[key] = value)),
    setAll: (rows) => db.update((data) => rows.forEach(([key, value]) => (data[key] = value))),
    push: (key, item) => db.update((data) => data[key].items.push(item)),
    close() {},
  };
}

/** A text file of all the entries, parsed into a native Map. */
function json(path) {
  const file = join(path, 'map.json');
  const map = new Map(fs.existsSync(file) ? JSON.parse(fs.readFileSync(file, 'utf8')) : []);
  return {
    get: (key) => map.get(key),
    setAll: (rows) => fs.writeFileSync(file, JSON.stringify(rows)),
    close() {},
  };
}

/** The disk's own speed: each `set` writes 128 bytes into a zero-filled file and syncs. It is not a store. */
function bare(path) {
  const fd = fs.openSync(join(path, 'bare'), 'w');
  const [page, record] = [Buffer.alloc(4096), Buffer.alloc(128, 1)];
  for (let i = 0; i < 512; i++) fs.writeSync(fd, page);
  fs.fsyncSync(fd);
  let position = 0;
  return {
    set() {
      position += fs.writeSync(fd, record, 0, record.length, position);
      fs.fdatasyncSync(fd);
    },
    close: () => fs.closeSync(fd),
  };
}

const withItem = (value, item) => (value.items.push(item), value);

const withField = (record, name, value) => ((record[name] = value), record);

/** The operations for an engine that must rewrite a whole value to change any part of it. */
function rewriting(get, set, atomically) {
  return {
    get,
    set,
    setAll: atomically((rows) => rows.forEach(([key, value]) => set(key, value))),
    increment: atomically((key) => set(key, get(key) + 1)),
    push: atomically((key, item) => set(key, withItem(get(key), item))),
    setField: atomically((key, name, value) => set(key, withField(get(key), name, value))),
  };
}

const ENGINES = { perdure, sqlite, lmdb, level, lowdb, json, bare };

export function openEngine(name, path, durability, options = {}) {
  fs.mkdirSync(path, { recursive: true });
  return ENGINES[name](path, durability, options);
}
