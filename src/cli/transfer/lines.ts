import { formatPath } from '../../core/codec/path.js';
import { expect } from '../../core/codec/reader.js';
import type { Store } from '../../core/collections/store.js';
import { COLLECTION_KINDS } from '../../core/state/collection-kind.js';
import { PerdureError, quote } from '../../errors.js';
import { escapeControls } from '../../files/formats/display.js';
import { isJsonObject, type Json, type JsonObject } from '../../files/formats/json.js';
import { readPrimitive, spellPrimitive } from '../../files/formats/primitives.js';
import { badFile } from '../../files/formats/text.js';
import { attachmentLines } from './attachments.js';
import { type CollectionContents, migrationsOf } from './contents.js';
import type { Importer } from './importer.js';
import { encodeNotation, holesIn, readName, readRecord, readWholeNumber } from './notation.js';
import type { Reporter } from './reporter.js';
import type { ImportSource } from './source.js';

// Writes and reads perdure's own export format. It has a header line, the migrations, each
// collection followed by its entries, and a last line with the number of lines. An attachment's
// bytes come before the first entry that refers to it.

const VERSION = 1;

export function isFirstLine(json: Json | undefined): json is JsonObject {
  return isJsonObject(json) && json.perdure === 'export';
}

/** The lines between the first and the last, each with a function that names it in an error. */
export function* bodyLines(
  store: Store,
  collections: CollectionContents[],
  label: string,
  reporter: Reporter,
): Generator<[line: JsonObject, describePath: () => string]> {
  reporter.beginProgress(
    label,
    collections.reduce((sum, { size }) => sum + size, 0),
  );
  const sent = new Set<string>();
  for (const migration of migrationsOf(store)) yield [{ migration }, () => quote(migration)];
  for (const collection of collections) {
    const { name, kind } = collection;
    yield [{ collection: name, kind }, () => quote(name)];
    for (const [key, value, stored] of collection.entries()) {
      const describePath = () => formatPath(name, [key]);
      for (const line of attachmentLines(store, stored, sent)) yield [line, describePath];
      if (kind === 'list' || kind === 'set') yield [{ value }, describePath];
      else yield [{ key: spellPrimitive(key), value }, describePath];
      reporter.advance(1);
    }
  }
}

/** The text of an export, line by line. */
export function* exportLines(
  store: Store,
  collections: CollectionContents[],
  reporter: Reporter,
): Generator<string> {
  let lines = 2;
  yield JSON.stringify({ perdure: 'export', version: VERSION, generation: store.generation });
  for (const [line, describePath] of bodyLines(store, collections, 'Exporting', reporter)) {
    yield toText(line, describePath);
    lines++;
  }
  yield JSON.stringify({ end: true, lines });
}

/**
 * Returns JSON with control characters escaped. Indented JSON is not escaped here: the caller
 * splits it into lines first.
 */
export function toText(json: Json, describePath: () => string, indent = 0): string {
  try {
    const text = JSON.stringify(json, null, indent);
    return indent > 0 ? text : escapeControls(text);
  } catch (error) {
    throw new PerdureError(
      'PERDURE_LIMIT',
      `${describePath()} takes more than 512 MiB as JSON. perdure backup copies a store of any size.`,
      error,
    );
  }
}

/** Imports an export, a line in each step. Throws if it is cut short or its count of lines is wrong. */
export function* importLines(
  source: ImportSource,
  importer: Importer,
  reporter: Reporter,
): Generator<void, void> {
  const { store } = importer;
  const before = { migrations: migrationsOf(store), names: store.names() };
  const migrations = new Set<Json | undefined>();
  let lines = 0;
  let hasEnded = false;
  for (const json of source.values()) {
    if (++lines === 1) checkFirstLine(json, source);
    else {
      source.withLineInErrors(() => {
        expect(!hasEnded, 'nothing after the last line of the export');
        expect(isJsonObject(json), 'an object');
        if ('migration' in json) migrations.add(json.migration);
        if (!(hasEnded = 'end' in json)) return importLine(json, importer);
        const counted = readWholeNumber(readRecord(json, 'end', 'lines').lines, 'a count of lines');
        if (counted === lines) return;
        throw new Error(
          `the export had ${counted} lines, and now has ${lines}. If you meant to change it, correct "lines" here`,
        );
      });
    }
    yield;
  }
  if (!hasEnded) {
    const describePath = { path: source.path, line: Math.max(source.line, 1) };
    throw badFile(
      describePath,
      'the export is cut short: its last line is missing. Export the store again.',
    );
  }
  // A migration is recorded for the whole store. Warn if some data has not been through it: either the
  // imported data, or the collections that the import left alone.
  const hasOthers = before.names.some((name) => !importer.collections.has(name));
  const differing = migrationsOf(store).filter((name) =>
    before.migrations.includes(name) ? !migrations.has(name) : hasOthers,
  );
  if (differing.length === 0) return;
  reporter.warn({
    code: 'PERDURE_MIGRATIONS_DIFFER',
    message: `These migrations count as run in ${store.location}, but only the store or only the export has been through them: ${differing.map(quote).join(', ')}. Bring the other's data into the new form by hand, or under a new migration name.`,
  });
}

function checkFirstLine(json: Json, source: ImportSource): void {
  if (!isFirstLine(json) || typeof json.version !== 'number')
    throw badFile(source, 'this is not the start of an export. Choose another --format.');
  if (json.version === VERSION) return;
  throw new PerdureError(
    'PERDURE_NEWER_FORMAT',
    `${source.path} is an export of version ${json.version}, and this perdure reads version ${VERSION}. Upgrade perdure to import it.`,
  );
}

/** Imports one of the lines that `bodyLines` yields. */
export function importLine(json: JsonObject, importer: Importer): void {
  if (importer.attachments.receive(json)) return;
  if ('migration' in json) {
    const { migration } = readRecord(json, 'migration');
    expect(typeof migration === 'string', 'the name of a migration');
    return importer.migrated(migration);
  }
  if ('collection' in json) {
    const record = readRecord(json, 'collection', 'kind');
    const kind = COLLECTION_KINDS.find((kind) => kind === record.kind);
    expect(kind !== undefined, `one of the kinds ${COLLECTION_KINDS.join(', ')}`);
    return importer.begin(readName(record.collection, 'the name of a collection'), kind);
  }
  const { kind } = importer;
  const isKeyed = kind === 'dict' || kind === 'object';
  const { key, value } = isKeyed ? readRecord(json, 'key', 'value') : readRecord(json, 'value');
  if (kind === 'list') {
    const holes = holesIn(value);
    return holes > 0 ? importer.pushHoles(holes) : importer.push((to) => encodeNotation(to, value));
  }
  const primitive = readPrimitive(isKeyed ? key : value);
  if (importer.has(primitive)) expect(false, `the key ${quote(primitive)} only once`);
  if (isKeyed) importer.set(primitive, (to) => encodeNotation(to, value));
  else importer.add(primitive);
}
