import { MAX_DEPTH } from '../../core/codec/format.js';
import { expect } from '../../core/codec/reader.js';
import { DEFAULT_NAME } from '../../core/collections/default-collection.js';
import { quote } from '../../errors.js';
import { isJsonObject, type Json, type JsonObject } from '../../files/formats/json.js';
import type { Importer } from './importer.js';
import { isFirstLine } from './lines.js';
import type { Reporter } from './reporter.js';
import type { ImportSource } from './source.js';

// Imports the files of other databases: plain JSON, as lowdb and conf write it, and NeDB.

/** Which collections the data goes into. Unlike an export, these files do not say. */
export interface ImportTarget {
  collection?: string;
  /** The kind of collection that a JSON object becomes. */
  kind?: 'object' | 'dict';
  /** Makes a collection of each top-level property. */
  split?: boolean;
}

/** Reads and checks a whole JSON file, and returns the steps that store it. */
export function readPlainJson(source: ImportSource, target: ImportTarget, reporter: Reporter) {
  const { collection = DEFAULT_NAME, kind = 'object', split } = target;
  const top = source.whole();
  const parts: [string, Json[] | JsonObject][] = [];
  source.withLineInErrors(() => {
    expect(typeof top === 'object' && top !== null, 'an object or an array in the file');
    expect(
      !(Array.isArray(top) && isFirstLine(top[0])),
      'an export with one value on each line, and not in an array',
    );
    if (!split) return void parts.push([collection, top]);
    expect(isJsonObject(top), 'an object, since --split makes a collection of each property');
    for (const [name, value] of Object.entries(top)) {
      expect(
        typeof value === 'object' && value !== null && name !== '',
        `a name and an object or array, since --split makes a collection of ${quote(name)}`,
      );
      parts.push([name, value]);
    }
  });
  return function* (importer: Importer): Generator<void, void> {
    const sizes = parts.map(([, part]) => (Array.isArray(part) ? part : Object.keys(part)).length);
    reporter.beginProgress(
      'Storing',
      sizes.reduce((sum, size) => sum + size, 0),
    );
    for (const [name, part] of parts) {
      importer.begin(name, Array.isArray(part) ? 'list' : kind);
      for (const [key, value] of Array.isArray(part) ? part.entries() : Object.entries(part)) {
        source.withLineInErrors(() => {
          if (typeof key === 'number') importer.push((to) => to.value(value));
          else importer.set(key, (to) => to.value(value));
        });
        yield reporter.advance(1);
      }
    }
  };
}

export function isNedbLine(json: Json | undefined): boolean {
  return isJsonObject(json) && ('_id' in json || isIndexLine(json));
}

function isIndexLine(json: JsonObject): boolean {
  return !('_id' in json) && ('$$indexCreated' in json || '$$indexRemoved' in json);
}

/** A NeDB file is a log, with a line for each version of a document, each deletion and each index. */
export function* importNedb(
  source: ImportSource,
  target: ImportTarget,
  importer: Importer,
  reporter: Reporter,
) {
  const indexes = new Set<Json>();
  importer.begin(target.collection ?? DEFAULT_NAME, 'dict');
  for (const json of source.values()) {
    yield source.withLineInErrors(() => {
      expect(isJsonObject(json) && isNedbLine(json), 'a NeDB document, which has an "_id"');
      if (isIndexLine(json)) {
        const created = json.$$indexCreated;
        if (isJsonObject(created)) indexes.add(created.fieldName);
        return void indexes.delete(json.$$indexRemoved);
      }
      const id = json._id;
      expect(typeof id !== 'object', 'an "_id" that is a string or a number');
      if (json.$$deleted === true) importer.delete(id);
      else importer.set(id, (to) => to.value(withDates(json, 0)));
    });
  }
  if (indexes.size === 0) return;
  const leftOut = indexes.size === 1 ? '1 index' : `${indexes.size} indexes`;
  reporter.warn({
    code: 'PERDURE_INDEXES_LEFT_OUT',
    message: `A dict has no indexes, unique fields or expiry. Left out: ${leftOut}, on ${[...indexes].map(quote).join(', ')}. If the program relies on one, keep a second dict by that field.`,
  });
}

/** Turns each of NeDB's `{ "$$date": milliseconds }` into a Date. */
function withDates(json: Json, depth: number): unknown {
  // Deeper values are left as they are, since the encoder will refuse them.
  if (typeof json !== 'object' || json === null || depth > MAX_DEPTH) return json;
  if (Array.isArray(json)) return json.map((element) => withDates(element, depth + 1));
  const entries = Object.entries(json);
  if (!Object.hasOwn(json, '$$date'))
    return Object.fromEntries(entries.map(([key, value]) => [key, withDates(value, depth + 1)]));
  // NeDB writes an invalid date as null.
  const time = json.$$date ?? NaN;
  expect(
    entries.length === 1 && typeof time === 'number' && Object.is(new Date(time).getTime(), time),
    'only the milliseconds of a date in "$$date"',
  );
  return new Date(time);
}
