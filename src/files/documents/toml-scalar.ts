import { parseToml, tomlScalar } from '../formats/toml.js';
import { isSame } from './values.js';

const DATE_OR_TIME = /^(\d{4}-\d\d-\d\d|\d\d:\d\d)[\d:.T ]*$/;
const FLOAT = /^[-+]?([\d_]+[.eE]|inf|nan)/;
const BASES: Record<string, number | undefined> = { '0x': 16, '0o': 8, '0b': 2 };

/**
 * The TOML text for a scalar, in the style of the `old` text if possible. The style matters: other
 * programs distinguish a date from a string and 4.0 from 4, and people expect 0o755 and not 493.
 */
export function scalarLike(value: unknown, old = ''): string {
  let like: string | undefined;
  if (typeof value === 'number') like = numberLike(value, old);
  else if (typeof value === 'string') like = stringLike(value, old);
  else if (value instanceof Date) like = dateLike(value, old);
  return like !== undefined && readsAs(like, value) ? like : tomlScalar(value);
}

function numberLike(value: number, old: string): string | undefined {
  const prefix = old.slice(0, 2);
  if (BASES[prefix]) {
    const digits = value.toString(BASES[prefix]);
    return prefix + (/[A-F]/.test(old) ? digits.toUpperCase() : digits);
  }
  if (FLOAT.test(old)) return Number.isSafeInteger(value) ? `${value}.0` : undefined;
  const isGrouped = /^[-+]?\d+(_\d{3})+$/.test(old) && Number.isSafeInteger(value);
  return isGrouped ? String(value).replace(/\B(?=(\d{3})+$)/g, '_') : undefined;
}

function stringLike(value: string, old: string): string | undefined {
  if (DATE_OR_TIME.test(old) && DATE_OR_TIME.test(value)) return value;
  // A newline just after the opening triple quotes is not part of the string.
  const [start, quotes] = /^("""|'''|')\n?/.exec(old) ?? [];
  if (!quotes || /[^\P{Cc}\n\t]/u.test(value)) return undefined;
  return start + (quotes === '"""' ? value.replaceAll('\\', '\\\\') : value) + quotes;
}

/** A time keeps its offset from UTC. */
function dateLike(value: Date, old: string): string | undefined {
  const [, offset, sign, hours, minutes] =
    /^\d{4}-.*:\d\d[.\d]*(Z|([-+])(\d\d):(\d\d))$/.exec(old) ?? [];
  if (!offset) return undefined;
  const shiftMs = sign ? Number(`${sign}1`) * (Number(hours) * 60 + Number(minutes)) * 60_000 : 0;
  return new Date(value.getTime() + shiftMs).toISOString().replace(/(\.000)?Z/, offset);
}

function readsAs(text: string, value: unknown): boolean {
  try {
    return isSame(parseToml(`k = ${text}`, '').k, value);
  } catch {
    return false;
  }
}
