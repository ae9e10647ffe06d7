import assert from 'node:assert/strict';
import fs from 'node:fs';
import { join } from 'node:path';
import { toPlain } from 'perdure';
import { readFile, registerFormat } from 'perdure/formats';
import { defineModel } from 'perdure/models';
import { test } from 'uvu';
import { z } from 'zod';
import { coded } from '../../support/index.js';
import { files, ownStorage } from './support.js';

class Settings {
  port = 1;
  title = '';
}

/** A model of one text, which needs no disk. */
function modelOf(name, text, source = Settings, options = {}) {
  const { storage } = ownStorage().options;
  if (text !== undefined) storage.write(name, text);
  const model = defineModel(source, name, { storage, ...options });
  return { model, text: () => storage.read(name) };
}

for (const name of ['settings.jsonc', '.apprc', 'a.json5', 'app.conf', 'config']) {
  test(`JSON in ${name} is read and saved as JSON`, () => {
    for (const before of [
      '{\n  // the port\n  "port": 80,\n  "title": "a",\n}\n',
      '// top: 1\n{ "port": 80, /* c */ "title": "a" }',
      '/* top */\r\n{"port":80,"title":"a"}\r\n',
      '{"port":80,"title":"a"}',
    ]) {
      const { model, text } = modelOf(name, before);
      assert.equal(model.get().port, 80);
      model.get().title = 'two words';
      assert.equal(text(), before.replace('"a"', '"two words"'));
    }
  });

  test(`YAML in ${name} stays YAML`, () => {
    for (const before of [
      '# top\nport: 80\ntitle: a\nenv=prod: 1\n',
      '{"port": 80, title: a, url: http://x, "a:b": null} # // c\n',
    ]) {
      const { model, text } = modelOf(name, before);
      model.get().port++;
      assert.equal(text(), before.replace('80', '81'));
    }
  });

  test(`what YAML would misread in ${name} is refused, and the error names format`, () => {
    for (const before of [
      '{\n  // the port\n  port: 80\n}\n',
      '{\n  "title": "a",\n  // the port\n  "port": 80,\n  "on": yes\n}\n',
      '{port:80}',
      "{ title:'a: b' }",
      "{ title: 'a\\nb' }",
      '{"port": 80 "title": "a"}',
      'port = 80\n',
      '[server]\nport = 80\n',
      'title = "Note: hello"\n',
      'title=note: hello\n',
    ]) {
      const { model, text } = modelOf(name, before);
      assert.throws(() => model.getOrCreate(), coded('INVALID', name, 'option format'), before);
      assert.equal(text(), before);
    }
  });
}

test('the option format settles what a file is', () => {
  const title = (format, text) => modelOf('a.conf', text, Settings, { format }).model.get().title;
  assert.equal(title('ini', 'title = Note: hello\n'), 'Note: hello');
  assert.equal(title('toml', 'title = "Note: hello"\n'), 'Note: hello');
  assert.equal(title('yaml', '{ title: // a }'), '// a');
});

test('a new or empty file is JSON if its name says so, and else YAML', () => {
  for (const before of [undefined, '\n']) {
    const saved = (name) => {
      const { model, text } = modelOf(name, before);
      model.getOrCreate().port = 2;
      return text().trim();
    };
    assert.deepEqual(JSON.parse(saved('a.jsonc')), { port: 2, title: '' });
    assert.equal(saved('.apprc'), 'port: 2\ntitle: ""');
  }
  const { root, options } = files();
  defineModel(Settings, 'a.jsonc', options).create();
  assert.deepEqual(readFile(join(root, 'a.jsonc')), fs.readFileSync(join(root, 'a.jsonc')));
});

test('an empty object takes what only YAML holds, unless the name says JSON', () => {
  const { model } = modelOf('.apprc', '{}\n');
  model.get().port = Infinity;
  assert.equal(model.get().port, Infinity);
  const json = modelOf('a.jsonc', '{}\n').model.get();
  assert.throws(() => (json.port = Infinity), coded('UNSUPPORTED', 'JSON'));
});

test('a save leaves JSON5 as JSON5, or is refused', () => {
  const { model, text } = modelOf('a.json5', "{port: 80, title: 'a'}\n", Settings, {
    infer: true,
  });
  Object.assign(model.get(), { port: 81, title: 'b' });
  assert.throws(() => (model.get().more = ['c']), coded('UNSUPPORTED', 'JSON5', 'format'));
  assert.equal(text(), "{port: 81, title: 'b'}\n");
});

test('a key that would pass for INI is not written', () => {
  const { model, text } = modelOf('config', 'port: 1\n', Settings, { infer: true });
  assert.throws(() => (model.get()['a = b'] = 1), coded('INVALID', 'format'));
  assert.equal(text(), 'port: 1\n');
});

test('the case of a key does not count in INI, and stays as it is', () => {
  class Shop {
    unitPrice = 0;
    db = { maxSize: 0 };
  }
  const before = 'unitprice = 3\nOther = 1\n\n[DB]\nMAXSIZE = 4\n';
  const { model, text } = modelOf('a.ini', before, Shop);
  assert.deepEqual(toPlain(model.get()), { unitPrice: 3, db: { maxSize: 4 } });
  model.update({}, (it) => (it.unitPrice++, it.db.maxSize++));
  assert.equal(text(), before.replace('4', '5').replace('3', '4'));
  assert.equal(modelOf('a.ini', 'unitprice = 3\nunitPrice = 2', Shop).model.get().unitPrice, 2);
  const schema = z.object({ db: z.object({ maxSize: z.number().default(0) }) });
  const read = (text) => modelOf('a.ini', text, schema).model.get().db.maxSize;
  assert.throws(() => read('[db]\nmaxsize = 4'), coded('INVALID', 'db.maxsize', 'letter case'));
  assert.equal(read('[db]\nmaxSize = 4'), 4);
  const renaming = z.object({ PORT: z.number() }).transform(({ PORT }) => ({ port: PORT + 1 }));
  assert.equal(modelOf('a.ini', 'PORT = 1', renaming).model.get().port, 2);
});

class Priced {
  label = '';
  price = 0;
  part = { label: '' };
}

const SPELLED = {
  yml: (a, b) => `# 10:03 True\nlabel: ${a}\nprice: 3.0\nx: &x\n  label: ${b}\npart:\n  <<: *x\n`,
  json: (a, b) => `// 10:03 True\n{"label":${a},"price":3.0,"x":"\\"03","part":{"label":${b}}}`,
  toml: (a, b) =>
    `label = ${a} # 03 True\nprice = 3.0\nat = 1979-05-27 07:03:00\nx = """\n03"""\npart = { label = ${b} }`,
  ini: (a, b) => `; 10:03 True\nlabel = ${a} ; c\nprice = 3.0\n[part]\nlabel = ${b}\n`,
};

for (const [format, textFor] of Object.entries(SPELLED)) {
  test(`${format}: a string field is judged by its own spelling alone`, () => {
    const open = (a, b) => modelOf(`a.${format}`, textFor(a, b), Priced);
    const { model, text } = open('3', 'true');
    assert.deepEqual(toPlain(model.get()), { label: '3', price: 3, part: { label: 'true' } });
    model.get().price = 4.5;
    assert.equal(text(), textFor('3', 'true').replace('3.0', '4.5'));
    for (const other of ['3.0', '3e0', '1.10']) {
      assert.throws(() => open(other, '3').model.get(), coded('INVALID', 'field label', 'quotes'));
      assert.throws(() => open('3', other).model.get(), coded('INVALID', 'part.label', 'quotes'));
    }
  });
}

test('the elements of a list are judged one by one', () => {
  class Tagged {
    tags = ['a'];
  }
  const read = (text) => toPlain(modelOf('a.yml', text, Tagged).model.get().tags);
  assert.deepEqual(read('tags: [7, "007"]'), ['7', '007']);
  assert.throws(() => read('tags: [7, 007]'), coded('INVALID', 'tags[1]'));
  assert.throws(() => read('%YAML 1.1\n---\ntags: [no]'), coded('INVALID', 'tags[0]'));
});

test('of equal elements, the one that was removed takes its own comment along', () => {
  const lines = ['sizes:', '  - 1 # first', '  - 1 # second', '  - 1 # third', ''];
  const { model, text } = modelOf(
    'a.yml',
    lines.join('\n'),
    class {
      sizes = [0];
    },
  );
  model.get().sizes.shift();
  assert.equal(text(), lines.toSpliced(1, 1).join('\n'));
});

test("in a user's format, any other spelling of the number refuses it", () => {
  registerFormat({ extensions: ['own'], encode: JSON.stringify, decode: (it) => JSON.parse(it) });
  assert.equal(modelOf('a.own', '{"title":3}').model.get().title, '3');
  assert.throws(() => modelOf('a.own', '{"title":3.0}').model.get(), coded('INVALID', 'quotes'));
});

test.run();
