// Uses each entry point, and each package that perdure loads on first use.
const assert = process.getBuiltinModule('node:assert/strict');
const fs = process.getBuiltinModule('node:fs');

/** In Jest, `assert` belongs to another realm than the values. */
const assertSame = (actual, expected) =>
  assert.equal(JSON.stringify(actual), JSON.stringify(expected));

function useFormats({ readFile, writeFile }, folder) {
  const record = { text: 'é', list: [1, 2] };
  const values = { json: record, yaml: record, toml: record, msgpack: record, csv: [{ n: 1 }] };
  for (const [extension, value] of Object.entries(values)) {
    writeFile(`${folder}/file.${extension}`, value);
    assertSame(readFile(`${folder}/file.${extension}`), value);
  }
}

function useModels({ defineModel }, folder) {
  class Item {
    name = '';
    price = 0;
  }
  const texts = {
    json: '{ "price": 1 /* on sale */ }\n',
    yaml: 'price: 1 # on sale\n',
    toml: 'price = 1 # on sale\n',
  };
  for (const [extension, text] of Object.entries(texts)) {
    const file = `${folder}/pen.${extension}`;
    fs.writeFileSync(file, text);
    defineModel(Item, `${folder}/{name}.${extension}`).get({ name: 'pen' }).price = 2;
    assert.equal(fs.readFileSync(file, 'utf8'), text.replace('1', '2'));
  }
}

async function useStore({ openStore, openQueue, KeyvPerdure }, where, options) {
  const store = openStore(where, options);
  await store.withLock('lock', () => store.list('list').push(1));
  const adapter = new KeyvPerdure(store);
  await adapter.set('key', 2);
  assertSame([store.list('list'), await adapter.get('key')], [[1], 2]);
  const queue = openQueue(store);
  queue.add(3);
  await queue.work((job) => job.onDone(() => store.list('list').push(job.data)), {
    until: 'empty',
  });
  assertSame(store.list('list'), [1, 3]);
  store.close();
}

module.exports = async function useEverything(perdure) {
  const folder = fs.mkdtempSync('data-');
  useFormats(perdure, folder);
  useModels(perdure, folder);
  perdure.saveTree(`${folder}/tree`, { a: { b: 1 } });
  assertSame(perdure.loadTree(`${folder}/tree`), { a: { b: 1 } });
  const shelf = perdure.openShelf(`${folder}/shelf`);
  shelf.entry('run').put('loss.json', 0.5);
  assert.equal(shelf.entry('run').get('loss.json'), 0.5);
  await useStore(perdure, `${folder}/flock`);
  await useStore(perdure, `${folder}/lease`, { locking: 'lockfile' });
  const url = process.env.TEST_POSTGRES;
  if (url) await useStore(perdure, perdure.postgres(url, { name: folder }));
};
