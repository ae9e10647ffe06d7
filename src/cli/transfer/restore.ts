// A restore in place is an export of an earlier generation, imported into the same store.
import type { Store } from '../../core/collections/store.js';
import { PerdureError, quote } from '../../errors.js';
import { contentsOf, migrationsOf } from './contents.js';
import { type Importer, type ImportResult, runImport } from './importer.js';
import { bodyLines, importLine } from './lines.js';
import type { Reporter } from './reporter.js';

/** Makes one commit that gives `store` the contents of `past`, an earlier generation of it. */
export function restoreFrom(store: Store, past: Store, reporter: Reporter): ImportResult {
  const steps = (importer: Importer) => revert(past, importer, reporter);
  return runImport(store, steps, { replace: true, inBatches: false });
}

function* revert(past: Store, importer: Importer, reporter: Reporter): Generator<void, void> {
  const { store } = importer;
  const later = migrationsOf(store).find((name) => !migrationsOf(past).includes(name));
  if (later !== undefined) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `The migration ${quote(later)} has run since, and would not run again. Nothing was changed: give a target, to restore into a new directory.`,
    );
  }
  const kept = new Set(past.names());
  for (const name of store.names()) if (!kept.has(name)) store.drop(name);
  for (const [line] of bodyLines(past, contentsOf(past), 'Restoring', reporter))
    yield importLine(line, importer);
}
