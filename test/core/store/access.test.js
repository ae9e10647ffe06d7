// Modes and owners carry over to every file that perdure makes or replaces.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { openStore } from 'perdure';
import { defineModel } from 'perdure/models';
import { openShelf } from 'perdure/shelf';
import { saveTree } from 'perdure/tree';
import { test } from 'uvu';
import { ok, storeOf } from '../../cli/run.js';
import { damageCommit, storeWith } from '../../storage/directory/damaged.js';
import { runProcess } from '../../support/children.js';
import {
  apart,
  coded,
  diskWith,
  filesOf,
  newPath,
  patch,
  systemError,
  usedBytes,
} from '../../support/index.js';
import { has, needs } from '../../support/needs.js';

const [SERVICE, COLLEAGUE, GROUP] = [61001, 61002, 61003];
process.umask(0o022);

const pathsIn = (root) => [
  root,
  ...fs.readdirSync(root, { recursive: true }).map((name) => join(root, name)),
];

/** Sets the modes of everything below a folder. With `uid`, also sets the owner and the group. */
function give(root, fileMode, folderMode, uid) {
  for (const path of pathsIn(root)) {
    if (uid) fs.chownSync(path, uid, GROUP);
    fs.chmodSync(path, fs.statSync(path).isFile() ? fileMode : folderMode);
  }
}

function assertAccess(root, fileMode, folderMode, uid) {
  for (const path of pathsIn(root)) {
    const stats = fs.statSync(path);
    const mode = stats.isFile() ? fileMode : folderMode;
    assert.equal((stats.mode & 0o7777).toString(8), mode.toString(8), path);
    if (uid) assert.deepEqual([stats.uid, stats.gid], [uid, GROUP], path);
  }
}

/** Makes every kind of file that a store can have. `look` is called while the short-lived ones exist. */
async function useFully(path, backup, look) {
  const journal = filesOf(path, '.journal').at(-1);
  patch(journal, usedBytes(journal), 'a torn write');
  const store = openStore(path, { onWarning() {} });
  store.list('l').push(store.attach('text', { folder: 'folder' }), '.'.repeat(100_000));
  store.transaction(look);
  await store.withLock('job', look);
  const compaction = store.compact();
  look();
  await compaction;
  await store.backup(backup);
  store.close();
  const kinds = ['.discarded', '.reserve', '.snapshot'];
  for (const kind of kinds) assert.equal(filesOf(path, kind).length, 1, kind);
}

class Fields {
  n = 0;
  name = '';
}

/** Each makes something in a new folder, and then replaces a part of it and adds new ones. */
const MODULES = {
  'a shelf': [
    (root) =>
      openShelf(root, { levels: ['a', 'b'] })
        .entry('x', 'y')
        .put('old.json', 1, { meta: { n: 1 } }),
    async (root, look) => {
      const shelf = openShelf(root, { attributes: { n: { type: 'number' } } });
      shelf.entry('x', 'y').put('old.json', 2, { meta: { n: 2 } });
      shelf.entry('x', 'y').put('new.json', 2);
      shelf.entry('new', 'z').put('new.json', 3, { meta: { n: 3 } });
      await shelf.entry('x', 'y').withLock(look);
    },
  ],
  'a tree': [
    (root) => saveTree(root, { old: { bytes: Buffer.from('a') } }),
    (root) =>
      saveTree(root, { old: { bytes: Buffer.from('b') }, new: { bytes: Buffer.from('c') } }),
  ],
  models: [
    (root) => {
      const Item = defineModel(Fields, join(root, '{name}/item.json'));
      for (const name of ['old', 'moved']) Item.create({ name });
    },
    (root) => {
      const Item = defineModel(Fields, join(root, '{name}/item.json'));
      Item.get({ name: 'old' }).n++;
      Item.get({ name: 'moved' }).name = 'elsewhere';
      Item.create({ name: 'new' });
    },
  ],
};

const withModes = needs(test, 'modes');
const asRoot = needs(test, 'modes', 'root');
const CASES = [
  ['private', 0o600, 0o700],
  ['shared by a group', 0o660, 0o770],
  ['shared by a group, with the set-group bit', 0o664, 0o2775],
  // Only root can give a file away, or become another user.
  ["a service's", 0o644, 0o755, SERVICE],
  ["a service's alone", 0o600, 0o700, SERVICE],
];

for (const [name, ...access] of CASES) {
  const register = access.includes(SERVICE) ? asRoot : withModes;
  for (const locking of ['flock', 'lockfile']) {
    register(`a store that is ${name} stays so, as does its backup (${locking})`, async () => {
      const [path, backup] = [storeOf((store) => store.list('l'), { locking }), newPath()];
      give(path, ...access);
      await useFully(path, backup, () => assertAccess(path, ...access));
      for (const root of [path, backup]) assertAccess(root, ...access);
    });
  }

  register(`a store that is ${name} stays so through the commands`, async () => {
    const [path, copy, exported] = [await storeWith(12, [4]), newPath(), newPath()];
    give(path, ...access);
    damageCommit(path, 10);
    ok('repair', path, '--yes');
    ok('compact', path);
    ok('copy', path, copy);
    ok('export', path, exported);
    for (const root of [path, copy]) assertAccess(root, ...access);
    assert.equal(fs.statSync(exported).mode & 0o777, access[0]);
  });

  for (const [kind, [make, change]] of Object.entries(MODULES)) {
    register(`${kind}: what is ${name} stays so`, async () => {
      const root = newPath();
      make(root);
      give(root, ...access);
      await change(root, () => assertAccess(root, ...access));
      assertAccess(root, ...access);
    });
  }
}

withModes('chmod of the files alone carries over, in a store, a shelf and a tree', async () => {
  const path = storeOf((store) => store.list('l'));
  give(path, 0o600, 0o755);
  await useFully(path, newPath(), () => {});
  const roots = [path];
  for (const [make, change] of [MODULES['a shelf'], MODULES['a tree']]) {
    roots.push(newPath());
    make(roots.at(-1));
    give(roots.at(-1), 0o600, 0o755);
    await change(roots.at(-1), () => {});
  }
  const files = roots.flatMap(pathsIn).filter((each) => fs.statSync(each).isFile());
  for (const file of files) assert.equal(fs.statSync(file).mode & 0o777, 0o600, file);
});

withModes(
  'what is new follows the umask, also in a private folder or one that all may write',
  () => {
    for (const mode of [0o700, 0o1777]) {
      const parent = newPath();
      fs.mkdirSync(parent);
      fs.chmodSync(parent, mode);
      openStore(join(parent, 'store')).close();
      for (const [name, [make]] of Object.entries(MODULES)) make(join(parent, name));
      for (const root of filesOf(parent)) assertAccess(root, 0o644, 0o755);
    }
  },
);

withModes(
  'the umask narrows the backup of a store that only the folder around it keeps private',
  async () => {
    const [parent, backup] = [newPath(), newPath()];
    fs.mkdirSync(parent, 0o700);
    const store = openStore(join(parent, 'store'));
    process.umask(0o077);
    await store.backup(backup).finally(() => process.umask(0o022));
    assertAccess(backup, 0o600, 0o700);
  },
);

withModes('a file is never more open than it will be', async () => {
  const path = storeOf((store) => store.list('l'));
  give(path, 0o600, 0o700);
  const modes = new Set();
  const open = (real, file, how, ...rest) => {
    const fd = real(file, how, ...rest);
    if (how === 'create') modes.add(fs.fstatSync(fd).mode & 0o777);
    return fd;
  };
  await openStore(apart(path, diskWith({ open }))).compact();
  assert.deepEqual([...modes], [0o600]);
});

test('a lock file that another user has only just made is waited for, and a closed folder is not', () => {
  const path = storeOf((store) => store.list('l'));
  let refusals;
  const open = (real, file, ...rest) =>
    file.endsWith('.lock') && refusals-- > 0
      ? assert.fail(systemError('EACCES'))
      : real(file, ...rest);
  const push = () =>
    openStore(apart(path, diskWith({ open })))
      .list('l')
      .push(1);
  refusals = 6;
  assert.equal(push(), 1);
  refusals = Infinity;
  assert.throws(push, coded('WRITE_FAILED', 'EACCES', 'owner'));
});

test('a file system that keeps no owners or modes works', async () => {
  const refuse = () => assert.fail(systemError('EPERM'));
  const path = storeOf((store) => store.list('l'));
  give(path, 0o660, 0o770, has('root') && has('modes') ? SERVICE : undefined);
  const store = openStore(apart(path, diskWith({ setMode: refuse, setOwner: refuse })));
  await store.compact(store.list('l').push(store.attach('text')));
  assert.equal(openStore(path).list('l')[0].load(), 'text');
});

const work = async ({ openStore, say, require }, path, uid, groups, exits) => {
  // Load all the code first, since the other user may not be allowed to read the project's files.
  const first = openStore(`${path}-first-${process.pid}`);
  await first.withLock('job', () => first.close());
  if (uid) [process.setgroups(groups), process.setgid(uid), process.setuid(uid)];
  const store = openStore(path);
  await store.compact(store.list('l').push(store.attach(uid)));
  say(store.list('l').map((each) => each.load()));
  await store.withLock('job', () => exits && require('node:process').exit());
};

const sharedStore = (...access) => {
  const path = storeOf((store) => store.list('l'));
  fs.chmodSync(dirname(path), 0o755);
  give(path, ...access);
  return path;
};

asRoot('a service goes on after root has compacted, and has exited under a lock', async () => {
  const path = sharedStore(0o600, 0o700, SERVICE);
  await runProcess(work, path, 0, [], true);
  assert.deepEqual(await runProcess(work, path, SERVICE, [], false), [[0, SERVICE]]);
});

asRoot('two users of one group take turns', async () => {
  const path = sharedStore(0o660, 0o770, SERVICE);
  const turns = [COLLEAGUE, SERVICE, COLLEAGUE];
  for (const [i, uid] of turns.entries()) {
    assert.deepEqual(await runProcess(work, path, uid, [GROUP], true), [turns.slice(0, i + 1)]);
  }
});

asRoot('a lock file that root has left as its own stops no service', async () => {
  const path = sharedStore(0o644, 0o755, SERVICE);
  for (const lock of filesOf(path, '.lock')) fs.chownSync(lock, 0, 0);
  assert.deepEqual(await runProcess(work, path, SERVICE, [], false), [[SERVICE]]);
});

asRoot("what root makes in a service's folder is the service's", () => {
  const parent = newPath();
  fs.mkdirSync(parent);
  give(parent, 0o644, 0o755, SERVICE);
  openStore(join(parent, 'state/store')).close();
  for (const [name, [make]] of Object.entries(MODULES)) make(join(parent, name));
  assertAccess(parent, 0o644, 0o755, SERVICE);
});

test.run();
