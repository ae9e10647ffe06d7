import { fileURLToPath } from 'node:url';
import { quote } from '../../core/codec/path.js';
import { PerdureError } from '../../errors.js';

const URL_START = /^[a-z][a-z0-9+]+:\/\//i;

/** Checks a path that the user gave. Text such as `s3://bucket/x` must not become a local folder. */
export function pathFrom(path: unknown): string {
  const text = path instanceof URL ? path.href : path;
  const refusal = (what: string) =>
    new PerdureError('PERDURE_INVALID', `${what} is not a path. Give one, or a local file: URL.`);
  if (typeof text !== 'string' || text === '' || text.includes('\0')) throw refusal(quote(text));
  if (!(path instanceof URL) && !URL_START.test(text)) return text;
  try {
    return fileURLToPath(text);
  } catch {
    // Only the scheme is shown, since the rest may hold a password.
    throw refusal(`This ${text.split(':')[0]}: URL`);
  }
}
