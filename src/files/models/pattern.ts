import type { PlainObject } from '../../core/codec/plain-object.js';
import { invalid, quote } from '../../errors.js';

const PLACEHOLDER = /\{([^{}]*)\}/;
const FIELD_NAME = /^[\p{L}_$][\p{L}\p{N}_$]*$/u;

/** The values of a key's fields as the strings that go into its path, before escaping. */
export type PathValues = Record<string, string>;

/** One folder or file name in a pattern, such as `books` or `{id}.json`. */
export class PatternLevel {
  readonly template: string;
  readonly fields: string[];
  /** Fixed texts at the even indexes, and fields between them. */
  readonly #parts: string[];
  readonly #matcher: RegExp;

  constructor(template: string) {
    this.template = template;
    this.#parts = template.split(PLACEHOLDER);
    this.fields = this.#parts.filter((_, i) => i % 2 === 1);
    const sources = this.#parts.map((part, i) =>
      i % 2 === 1 ? '(.+?)' : part.replace(/[$()*+.?[\\\]^|]/g, '\\$&'),
    );
    this.#matcher = new RegExp(`^${sources.join('')}$`, 's');
  }

  nameFor(key: PathValues): string {
    let name = this.#parts[0];
    for (let i = 1; i < this.#parts.length; i += 2)
      name += key[this.#parts[i]] + this.#parts[i + 1];
    return name;
  }

  /**
   * Parses `name`, and adds its values to `key`. Returns false if the name does not match, or
   * contradicts a value that `key` already has.
   */
  match(name: string, key: PathValues): boolean {
    const found = this.#matcher.exec(name);
    return (
      found !== null && this.fields.every((f, i) => (key[f] ??= found[i + 1]) === found[i + 1])
    );
  }
}

/** A model's path pattern, such as `authors/{authorId}/books/{id}.json`. */
export class Pattern {
  readonly text: string;
  /** The folders before the first placeholder. It has no trailing slash, unless it is `/`. */
  readonly base: string;
  /** The names below `base`, of which the last is the file's. */
  readonly levels: PatternLevel[];
  readonly fields: string[];

  constructor(text: string) {
    if (typeof text !== 'string' || /\0|(^|\/)\.{0,2}$/.test(text)) {
      throw invalid(`A model needs a pattern such as 'items/{name}.yml', not ${quote(text)}.`);
    }
    const names = text.split('/');
    const fixed = names.findIndex((name, i) => /[{}]/.test(name) || i === names.length - 1);
    const templates = names.slice(fixed);
    this.text = text;
    this.base = names.slice(0, fixed).join('/') || (fixed > 0 ? '/' : '');
    this.levels = templates.map((template) => new PatternLevel(template));
    this.fields = [...new Set(this.levels.flatMap((level) => level.fields))];
    const problem = problemWith(templates, this.fields);
    if (problem) throw invalid(`The pattern ${quote(text)} cannot be used: ${problem}.`);
  }

  /** The values of all key fields as strings. Throws if one is missing, or the path would be ambiguous. */
  pathValuesOf(key: PlainObject): PathValues {
    const values = this.givenPathValuesOf(key);
    for (const field of this.fields) {
      if (values[field] !== undefined) continue;
      throw invalid(
        `The field ${field} is part of ${this.text}, so it must be a string that is not empty, or a number. It is ${quote(key[field])}.`,
      );
    }
    for (const level of this.levels) {
      if (level.fields.length < 2 || level.match(level.nameFor(values), values)) continue;
      throw invalid(
        `The name ${quote(level.nameFor(values))} could not be split back into ${level.fields.join(' and ')} in ${this.text}. Values must not contain the separator.`,
      );
    }
    return values;
  }

  /** The values of the key fields as strings, without those that are missing or cannot go into a path. */
  givenPathValuesOf(key: PlainObject): PathValues {
    const values: PathValues = {};
    for (const field of this.fields) {
      const value = key[field];
      const isNumber = Number.isFinite(value) || typeof value === 'bigint';
      if (isNumber || typeof value === 'boolean' || (typeof value === 'string' && value !== '')) {
        values[field] = String(value);
      }
    }
    return values;
  }
}

function problemWith(templates: string[], fields: string[]): string | undefined {
  const odd = fields.find((field) => !FIELD_NAME.test(field) || field in Object.prototype);
  if (odd !== undefined) return `{${odd}} is not the name of a field`;
  for (const template of templates) {
    if (/[{}]/.test(template.split(PLACEHOLDER).join(''))) return 'a brace is not matched';
    if (template.includes('}{')) return 'two placeholders need some text between them';
    if (/^\.{0,2}$/.test(template)) return "after a placeholder, no name may be empty, '.' or '..'";
    if (/^\..*\{/.test(template)) return 'hidden files are ignored, so leave out the first dot';
  }
  return undefined;
}
