import { basename } from 'node:path';
import { PerdureError, quote } from '../../errors.js';

export function exists(message: string): PerdureError {
  return new PerdureError('PERDURE_EXISTS', message);
}

export function isAnEntry(path: string): PerdureError {
  return exists(
    `${path} is a folder, and so an entry. Remove it with entry(${quote(basename(path))}).delete(), or give another name.`,
  );
}

/** The error for a path that the user gave and that does not exist. */
export function notFound(what: string): PerdureError {
  return new PerdureError('PERDURE_NOT_FOUND', `There is no ${what}. Check the path.`);
}

export function noFile(name: string, folder: string): PerdureError {
  const message = `There is no file ${quote(name)} in ${folder}. Call files() to list them.`;
  return new PerdureError('PERDURE_NOT_FOUND', message);
}
