// Every error and warning, provoked as a user would. Each message must say where, why and what to do.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join, sep } from 'node:path';
import { crc32 } from 'node:zlib';
import { openStore, PersistentDict } from 'perdure';
import { openQueue } from 'perdure/queue';
import { test } from 'uvu';
import { fileOf, run, storeOf } from './cli/run.js';
import {
  apart,
  coded,
  contentsOf,
  diskWith,
  filesOf,
  flip,
  newPath,
  patch,
  systemError,
  usedBytes,
} from './support/index.js';

class Point {}

/** A store with the dict `users`, on a disk whose calls fail once `fail` has named them. */
function scene(options) {
  const path = newPath();
  const failing = {};
  const call = (name) => [
    name,
    (real, ...args) => {
      if (!failing[name]) return real(...args);
      if (name === 'syncInBackground') return args[1](systemError(failing[name]));
      throw systemError(failing[name]);
    },
  ];
  const calls = ['read', 'write', 'sync', 'syncInBackground', 'rename'].map(call);
  const disk = diskWith(Object.fromEntries(calls));
  const store = openStore(apart(path, disk), options);
  const users = store.dict('users').set('ada', { tags: [] });
  const open = (more) => openStore(apart(path), { ...options, ...more });
  const fail = (name, code) => (failing[name] = code);
  return { path, store, users, open, fail, journal: () => filesOf(path, '.journal').at(-1) };
}

/** Sets a field of a file's header, as a later version of perdure might. */
function rewriteHeader(file, offset, value) {
  const header = fs.readFileSync(file).subarray(0, 64);
  header.writeUInt32LE(value, offset);
  header.writeUInt32LE(crc32(header.subarray(0, 60)), 60);
  patch(file, 0, header);
}

function openUntouched({ path, open }) {
  const before = contentsOf(path);
  try {
    open();
  } finally {
    assert.deepEqual(contentsOf(path), before);
  }
}

const nested = (depth) => (depth === 0 ? {} : { next: nested(depth - 1) });
const later = async () => {};

/**
 * Each row has the error's code, three parts of its message (where, why and what to do), and a
 * function that provokes it. In the "where", `@` stands for the store's path.
 */
// prettier-ignore
const ERRORS = [
  ['UNSUPPORTED', 'users.bob.greet', 'is a function', 'Store data', (s) => s.users.set('bob', { greet() {} })],
  ['UNSUPPORTED', 'users.ada.tags[0]', 'class Point', 'registerType', (s) => s.users.get('ada').tags.push(new Point())],
  ['LIMIT', 'users.deep.next', 'at most 256', 'Flatten', (s) => s.users.set('deep', nested(300))],
  ['INVALID', 'durability', "not 'fast'", "'strict' or 'relaxed'", (s) => s.open({ durability: 'fast' })],
  ['INVALID', '@', 'inside its own transaction', 'afterwards', (s) => s.store.transaction(() => s.store.close())],
  ['INVALID', "'a' of @", 'already holds', 'once', (s) => s.store.withLock('a', () => s.store.withLock('a', later))],
  ['STALE', 'users.ada', 'another process', 'Get the value again', (s) => {
    const ada = s.users.get('ada');
    s.open().dict('users').delete('ada');
    ada.age = 36;
  }],
  ['STALE', "'users' in @", 'dropped', 'new handle', (s) => s.store.drop('users') && s.users.size],
  ['UNKNOWN_TYPE', 'users.p', '"Point"', 'registerType', (s) => {
    s.open({ types: [{ name: 'Point', class: Point }] }).dict('users').set('p', new Point());
    s.store.refresh();
    s.users.get('p');
  }],
  ...[
    ['a transaction', (s) => s.store.transaction(later)],
    ['a transaction', (s) => s.users.transaction(() => later())],
    ['update', (s) => s.users.update('ada', later)],
    ['getOrInsertComputed', (s) => s.users.getOrInsertComputed('bob', later)],
    ['waitFor', (s) => s.store.waitFor(later)],
    ["migration 'm'", (s) => s.open({ migrations: [{ name: 'm', run: later }] })],
  ].map(([call, provoke]) => ['ASYNC_TRANSACTION', `${call} of @`, 'synchronous', 'Await before', provoke]),
  ['KIND_MISMATCH', "'users' in @", 'dict, not list', 'Open it as that', (s) => s.store.list('users')],
  ['NOT_FOUND', '@/typo', 'no store', 'Check the path', (s) => openStore(join(s.path, 'typo'), { readOnly: true })],
  ['NOT_FOUND', '@', 'the latest is 2', 'Choose one', (s) => s.open({ at: 9 })],
  ['EXISTS', '@', 'already holds a store', 'new directory', (s) => s.store.backup(s.path)],
  ['READ_ONLY', '@', 'read-only', 'without readOnly', (s) => s.open({ readOnly: true }).dict('users').clear()],
  ['CLOSED', '@', 'has been closed', 'Open the store again', (s) => s.store.close() ?? s.users.size],
  ['LOCK_TIMEOUT', '@', 'holds', 'lockTimeout', (s) => s.store.transaction(() => s.open({ lockTimeout: 0 }).set('s'))],
  ['TIMEOUT', '@', 'no commit', 'raise the timeout', (s) => s.store.waitFor(() => false, { timeout: 0 })],
  ['NOT_A_STORE', '@/0', 'is a file', 'another path', (s) => new PersistentDict(s.journal())],
  ['NOT_A_STORE', '@/0', 'is a file', 'another path', (s) => s.store.backup(s.journal())],
  ...[
    [8, 'newer perdure: it has format 2'],
    [12, 'newer perdure: it uses a feature'],
  ].map(([offset, cause]) => ['NEWER_FORMAT', '@/perdure.store', cause, 'upgrade', (s) => {
    rewriteHeader(join(s.path, 'perdure.store'), offset, 2);
    openUntouched(s);
  }]),
  ['CORRUPT', '1.journal', 'at offset 96. The last good generation is 0', 'perdure repair @', (s) => {
    flip(s.journal(), 100);
    openUntouched(s);
  }],
  ['CORRUPT', '3.journal', 'is missing. The last good generation is 2', 'perdure repair @', async (s) => {
    await s.store.compact();
    s.store.close();
    fs.rmSync(s.journal());
    openUntouched(s);
  }],
  ['WRITE_FAILED', '@', 'ENOSPC', 'free space', (s) => s.fail('write', 'ENOSPC') && s.users.clear()],
  ['OUTCOME_UNKNOWN', '@', 'EIO', 'open the store again', (s) => s.fail('sync', 'EIO') && s.users.clear()],
];

// prettier-ignore
const WARNINGS = [
  ['LATE_EDIT', 'users.bob', 'changed after it was stored', 'getOrInsert', (s) => {
    const bob = [];
    s.users.set('bob', bob);
    bob.push(1);
  }],
  ['DISCARDED_TAIL', '@/0', 'not a whole commit', 'kept in @/', (s) => {
    patch(s.journal(), usedBytes(s.journal()), [1]);
    s.open();
  }],
  ['DAMAGED_SNAPSHOT', '2.snapshot', 'damaged', 'Check the disk', async (s) => {
    await s.store.compact();
    flip(filesOf(s.path, '.snapshot')[0], 90);
    s.open();
  }],
  ['COMPACTION_FAILED', '@', 'ENOSPC', 'free space', (s) => {
    s.fail('rename', 'ENOSPC');
    for (const digit of '01234567') s.users.set('big', digit.repeat(100_000));
  }],
  ['SYNC_FAILED', '@', 'EIO', 'Check the disk', (s) => s.fail('syncInBackground', 'EIO')],
  ['WATCH_FAILED', '@', 'EIO', 'Check the disk', (s) => {
    s.store.subscribe(() => {});
    s.fail('read', 'EIO');
  }],
  ['WORKER_STALLED', '@', 'EIO', 'Check the disk', (s) => {
    const queue = openQueue(s.store);
    queue.add(1);
    queue.work(() => s.fail('write', 'EIO')).catch(coded('CLOSED'));
  }],
];

function checkMessage(message, path, parts) {
  for (const part of parts.map((each) => each.replace('@/', `@${sep}`).replace('@', path)))
    assert.ok(message.includes(part), `${part} in: ${message}`);
  assert.ok(message.replaceAll(path, '').length < 320, `too long: ${message}`);
}

for (const [code, place, cause, cure, provoke] of ERRORS) {
  test(`${code}: ${place}, ${cause}`, async () => {
    const given = scene();
    const explains = (error) => {
      coded(code)(error);
      checkMessage(error.message, given.path, [place, cause, cure]);
      return true;
    };
    await assert.rejects(async () => provoke(given), explains);
  });
}

for (const [code, place, cause, cure, provoke] of WARNINGS) {
  test(`${code}: ${place}, ${cause}`, async () => {
    let onWarning;
    const warned = new Promise((resolve) => (onWarning = resolve));
    const given = scene({ durability: 'relaxed', onWarning });
    // A background sync does not keep the process alive.
    const alive = setInterval(() => {}, 1000);
    await provoke(given);
    const warning = await warned;
    clearInterval(alive);
    assert.equal(warning.code, `PERDURE_${code}`);
    checkMessage(warning.message, given.path, [place, cause, cure]);
    given.store.close();
  });
}

test('no code is left out, here or in the reference', () => {
  const read = (file) => fs.readFileSync(new URL(`../${file}`, import.meta.url), 'utf8');
  const found = (file, pattern) => [...read(file).matchAll(pattern)].map(([, code]) => code).sort();
  const declared = found('src/errors.ts', /\| '(?:PERDURE_)?([A-Z_]+)'/g);
  // UNREACHABLE needs a server, so the PostgreSQL tests provoke it.
  const provoked = new Set(['UNREACHABLE', ...[...ERRORS, ...WARNINGS].map(([code]) => code)]);
  assert.deepEqual([...provoked].sort(), declared);
  assert.deepEqual(found('docs/reference/api.md', /^\| `([A-Z_]+)`/gm), declared);
});

test('the command says the same, and its cure can be pasted into a shell', () => {
  const path = `${newPath()} o'clock`;
  fs.renameSync(
    storeOf((store) => store.dict('users').set('ada', 1)),
    path,
  );
  const says = (args, code, ...parts) => {
    const { error } = JSON.parse(
      run('--json', ...args)
        .stderr.trim()
        .split('\n')
        .at(-1),
    );
    assert.equal(error.code, `PERDURE_${code}`);
    checkMessage(error.message, path, parts);
  };
  says(['get', path, 'users', 'bob'], 'NOT_FOUND', '@ has nothing at users.bob', 'Leave the last');
  says(['export', path, join(path, 'a/b')], 'NOT_FOUND', 'no directory @/a', 'Create it');
  says(['import', path, fileOf('{}'), '-c', 'users'], 'EXISTS', '@', "'users'", '--replace');
  flip(filesOf(path, '.journal')[0], 100);
  const word = process.platform === 'win32' ? `"${path}"` : `'${path.replace("'", `'\\''`)}'`;
  says(['inspect', path], 'CORRUPT', `perdure repair ${word}`);
  says(['repair', path], 'DECLINED', 'no terminal', '--yes');
});

test.run();
