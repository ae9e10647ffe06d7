// Detects the format of a file, and imports it with the reader for that format.
import type { Store } from '../../core/collections/store.js';
import { invalid } from '../../errors.js';
import { type Json, type JsonOptions, parseJson } from '../../files/formats/json.js';
import { importNedb, type ImportTarget, isNedbLine, readPlainJson } from './foreign.js';
import { type ImportResult, type ImportSteps, runImport } from './importer.js';
import { importLines, isFirstLine } from './lines.js';
import type { Reporter } from './reporter.js';
import { ImportSource, type InputFile } from './source.js';

export const IMPORT_FORMATS = ['perdure', 'json', 'nedb'] as const;
type ImportFormat = (typeof IMPORT_FORMATS)[number];

/** Each option that says where the data goes, with the formats that it applies to. */
const TARGET_OPTIONS: [keyof ImportTarget, ImportFormat[]][] = [
  ['collection', ['json', 'nedb']],
  ['kind', ['json']],
  ['split', ['json']],
];

export interface ImportOptions extends ImportTarget, JsonOptions {
  /** Detected from the first lines, if it is not given. */
  format?: ImportFormat;
  /** Whether collections that have entries may be overwritten. */
  replace?: boolean;
  encoding?: string;
}

interface PreparedImport {
  format: ImportFormat;
  /** Call it once. With `inBatches` it makes many small commits, and otherwise one. */
  writeTo(store: Store, inBatches: boolean): ImportResult;
}

/**
 * Does the part of an import that needs no store, so that an error in this part neither creates nor locks
 * a store. A plain JSON file is read whole here. The other formats are read during `writeTo`.
 */
export function prepareImport(
  input: InputFile,
  options: ImportOptions,
  reporter: Reporter,
): PreparedImport {
  const { encoding, bigNumbers, replace = false } = options;
  const flags = { encodingOption: '--encoding', bigNumbersOption: '--big-numbers' };
  const source = new ImportSource(input, { encoding, bigNumbers, ...flags }, reporter);
  reporter.beginProgress('Reading', input.size);
  const format = options.format ?? detectFormat(source);
  const steps = stepsFor(format, source, options, reporter);
  return {
    format,
    writeTo(store, inBatches) {
      reporter.beginProgress('Importing', input.size);
      return runImport(store, steps, { replace, inBatches });
    },
  };
}

function detectFormat(source: ImportSource): ImportFormat {
  const lines = source.peek(2);
  if (lines.length === 0) throw invalid(`${source.path} is empty, and has nothing to import.`);
  let first: Json | undefined;
  try {
    // A plain JSON file may be one long line. Testing for these keys first avoids parsing such a line twice.
    if (/"(perdure|_id|\$\$index\w+)"/.test(lines[0]))
      first = parseJson(lines[0], source, { bigNumbers: 'round' });
  } catch {
    // Either the JSON spans several lines, or it has an error that the import itself will report.
  }
  if (isFirstLine(first)) return 'perdure';
  if (!isNedbLine(first)) return 'json';
  if (lines.length > 1 || /\.(ne)?db$/i.test(source.path)) return 'nedb';
  throw invalid(
    `${source.path} could be a JSON file, or a NeDB file with one line. Add --format json or --format nedb.`,
  );
}

function stepsFor(
  format: ImportFormat,
  source: ImportSource,
  options: ImportOptions,
  reporter: Reporter,
): ImportSteps {
  for (const [name, formats] of TARGET_OPTIONS) {
    if (options[name] === undefined || formats.includes(format)) continue;
    throw invalid(`--${name} does not apply to ${source.path}, which has the format ${format}.`);
  }
  if (options.collection === '') throw invalid('The name of a collection cannot be empty.');
  if (format === 'json') return readPlainJson(source, options, reporter);
  if (format === 'nedb') return (importer) => importNedb(source, options, importer, reporter);
  return (importer) => importLines(source, importer, reporter);
}
