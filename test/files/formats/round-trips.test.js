import assert from 'node:assert/strict';
import fc from 'fast-check';
import { test } from 'uvu';
import { decodeFile, encodeFile } from '../../../dist/files/formats/registry.js';

const PIECES = [
  ...'ab1 0\n\r\t"\',;|=-+@#:.[]{}\\é\0\x85\u2028\ufeff\u00a0😀\ud800',
  ...['true', 'no', 'null', '~', '<<', '---', '__proto__', '1,234', '1.234', '1e3', 'NaN', 'sep='],
];
const text = fc.string({ unit: fc.constantFrom(...PIECES), maxLength: 4 });
const number = fc.oneof(fc.double(), fc.integer(), fc.constantFrom(1.234, 2 ** 60, -0));
const leaf = fc.oneof(text, number, fc.boolean());
const objectOf = (values) => fc.dictionary(text, values, { maxKeys: 3, noNullPrototype: true });
const { data } = fc.letrec((tie) => ({
  data: fc.oneof(
    { maxDepth: 3 },
    leaf,
    fc.array(tie('data'), { maxLength: 3 }),
    objectOf(tie('data')),
  ),
}));
const table = fc
  .dictionary(
    fc.oneof(text, fc.constantFrom('a', 'b', 'c')),
    fc.constantFrom(text, number, fc.boolean()),
    { minKeys: 1, maxKeys: 3 },
  )
  .chain((columns) => {
    const cells = Object.entries(columns).map(([name, kind]) => [name, fc.option(kind)]);
    return fc.array(fc.record(Object.fromEntries(cells), { noNullPrototype: true }), {
      maxLength: 4,
    });
  });

const VALUES = {
  json: fc.option(data),
  jsonl: fc.array(fc.option(data), { maxLength: 3 }),
  yaml: fc.option(data),
  toml: objectOf(data),
  ini: objectOf(fc.oneof(leaf, objectOf(leaf))),
  csv: table,
  tsv: table,
  txt: text,
  msgpack: data,
};
const numRuns = Number(process.env.PERDURE_RUNS ?? 600);

for (const [extension, values] of Object.entries(VALUES)) {
  test(`.${extension} gives back what it was given, or refuses it`, () => {
    const name = `a.${extension}`;
    let accepted = 0;
    const property = fc.property(values, (value) => {
      let bytes;
      try {
        bytes = encodeFile(name, value);
      } catch (error) {
        return assert.equal(error.code, 'PERDURE_UNSUPPORTED', error.stack);
      }
      accepted++;
      assert.deepEqual(decodeFile(name, bytes), value);
    });
    fc.assert(property, { seed: 1, numRuns, includeErrorInReport: true });
    assert.ok(accepted > numRuns / 4, `only ${accepted} values were accepted`);
  });
}

const CELLS = [
  ...['', '', '""', 'a', 'b', 'c d', '1', '-1.5', '1.234', '"1,3"', '"12"', '007', '+1', 'true'],
  ...['NA', '"NA"', '"', '5"', "'", "'-1", "' =x", '=x', '-', '# a', 'sep=;', 'a;b', 'é', '\0'],
  ...['"x\ny"', '"x\n1\ty"', '"a\rb"', '" a"', '"a,b"', '"a""b"'],
];
const tableFile = fc.record({
  name: fc.constantFrom('a.csv', 'a.tsv'),
  delimiter: fc.constantFrom(',', '\t', ';'),
  lines: fc.integer({ min: 1, max: 3 }).chain((width) => {
    const line = fc.array(fc.constantFrom(...CELLS), { minLength: width, maxLength: width });
    return fc.array(line, { minLength: 2, maxLength: 4 });
  }),
  options: fc.constantFrom({}, {}, {}, { missing: ['NA'] }, { text: true }, { decimal: ',' }),
});

test('whatever is read from a table is written, and read back the same', () => {
  let accepted = 0;
  const property = fc.property(tableFile, ({ name, delimiter, lines, options }) => {
    const bytes = Buffer.from(lines.map((cells) => cells.join(delimiter)).join('\n'));
    let rows;
    try {
      rows = decodeFile(name, bytes, options);
    } catch (error) {
      return assert.match(error.message, /line \d+: .*(option|Name them apart)/s);
    }
    // A table that has rows but not one value is refused.
    if (rows.flatMap(Object.values).every((value) => value === null)) return;
    accepted++;
    assert.deepEqual(decodeFile(name, encodeFile(name, rows, options), options), rows);
  });
  fc.assert(property, { seed: 1, numRuns, includeErrorInReport: true });
  assert.ok(accepted > numRuns / 2, `only ${accepted} files were read`);
});

test.run();
