import { inspect } from 'node:util';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { toPlain } from '../../core/live/to-plain.js';
import { ignoreErrors, messageOf } from '../../errors.js';
import { fieldOf } from '../../files/documents/values.js';
import { setField } from '../../files/formats/plain-data.js';
import { faultOf, isMissing, isRequired, valueAt } from '../../files/shelf/attributes.js';
import type { Entry, Shelf } from '../../files/shelf/index.js';
import { missingLevelValues } from '../../files/shelf/level-values.js';
import { isNameLike, plan } from '../../files/shelf/levels.js';
import { Declined } from '../exit.js';
import { entryAt } from './lookup.js';
import { BACK, type Question, type Terminal } from './terminal.js';
import { valueOf } from './values.js';

const MOST_SUGGESTIONS = 8;
/** The key of the entry's path among the answers. The other keys are names of levels and attributes. */
const ENTRY_PATH = '';
const CONFIRMATION: Question = { name: 'Write this?', allowed: ['yes', 'no'], initial: 'yes' };
const HINTS: Record<string, string | undefined> = {
  number: 'a number',
  boolean: 'yes or no',
  date: 'a date such as 2024-06-10',
  array: 'with commas between',
  object: 'as JSON',
};

/** What `shelf add` has been asked to do. */
export interface AddRequest {
  /** The values of levels and of metadata, by plain or dotted name. */
  values: PlainObject;
  /** The entry's path. If it is undefined, the path is made from the values of the levels. */
  entryPath: string | undefined;
  files: string[];
}

/**
 * The questions of `shelf add`. It asks for the values that an entry lacks, suggests those of other
 * entries, and ends with a summary to confirm.
 */
export class Interview {
  readonly #shelf: Shelf;
  readonly #given: AddRequest;
  /** The answers so far, by name, oldest first. */
  readonly #answers = new Map<string, string>();
  #rows: PlainObject[] | undefined;

  constructor(shelf: Shelf, given: AddRequest) {
    this.#shelf = shelf;
    this.#given = given;
  }

  get hasQuestions(): boolean {
    return this.#next() !== undefined;
  }

  /** Returns the request with the answers added. Throws `Declined` unless the user confirms it. */
  async run(terminal: Terminal): Promise<AddRequest> {
    terminal.say(
      `Tab completes and Up recalls what is offered. ${BACK} goes back, Ctrl+C cancels.`,
    );
    for (;;) {
      const next = this.#next();
      if (!next) terminal.say('', ...this.#summary());
      const answer = await terminal.ask(next?.question ?? CONFIRMATION);
      if (answer === BACK) this.#answers.delete([...this.#answers.keys()].at(-1) ?? ENTRY_PATH);
      else if (next) this.#answers.set(next.name, answer);
      else if (answer === 'yes') return this.#request();
      else throw new Declined('Nothing was changed.');
    }
  }

  #request(answers = this.#answers): AddRequest {
    const { layout } = this.#shelf;
    const values = { ...this.#given.values };
    for (const [name, text] of answers)
      if (name !== ENTRY_PATH && text !== '') setField(values, name, valueOf(layout, [name, text]));
    return { ...this.#given, values, entryPath: this.#given.entryPath ?? answers.get(ENTRY_PATH) };
  }

  #entry({ entryPath, values }: AddRequest): Entry {
    const shelf = this.#shelf;
    if (entryPath !== undefined) return entryAt(shelf, entryPath);
    return shelf.entry(...plan(shelf.layout.levels, values, shelf).folders);
  }

  /** The next question. It is worked out each time, since an answer can make an earlier attribute required. */
  #next(): { name: string; question: Question } | undefined {
    const request = this.#request();
    const question = request.entryPath === undefined ? this.#pathQuestion(request) : undefined;
    if (question)
      return { name: this.#shelf.layout.levels.length > 0 ? question.name : ENTRY_PATH, question };
    const other = this.#attributeQuestion(request);
    return other && { name: other.name, question: other };
  }

  #pathQuestion({ values }: AddRequest): Question | undefined {
    const { levels } = this.#shelf.layout;
    const faultWith = (name: string, mustBeNew: boolean) => (text: string) => {
      try {
        const entry = this.#entry(this.#request(new Map(this.#answers).set(name, text)));
        return mustBeNew && entry.exists ? `${entry.names.join('/')} is there already.` : undefined;
      } catch (error) {
        return messageOf(error);
      }
    };
    if (levels.length === 0)
      return {
        name: 'entry',
        description: 'its path in the shelf',
        faultOf: faultWith(ENTRY_PATH, false),
      };
    const open = levels.filter(
      ({ name, auto, key = name }) =>
        !auto &&
        !this.#answers.has(name) &&
        (fieldOf(values, name) ?? valueAt(values, key)) === undefined,
    );
    const level = open.at(0);
    return (
      level && {
        name: level.name,
        description: level.description,
        isOptional: level.optional && !level.default,
        allowed: level.values?.slice(),
        earlier: this.#earlier(level.name),
        initial: level.default,
        // The path can be checked only once the last level is answered.
        faultOf: open.length > 1 ? undefined : faultWith(level.name, true),
      }
    );
  }

  #attributeQuestion(request: AddRequest): Question | undefined {
    const { layout } = this.#shelf;
    const entry = this.#entry(request);
    const sources = [
      request.values,
      entry.fields,
      missingLevelValues(layout, entry.fields, {}),
      toPlain(entry.meta),
    ];
    const known = (name: string) =>
      sources.map((it) => valueAt(it, name)).find((it) => !isMissing(it));
    for (const [name, attribute] of Object.entries(layout.attributes)) {
      const { description, type, values, requiredWhen } = attribute;
      const conditions = Object.keys(requiredWhen ?? {}).map((it) => [it, known(it)] as const);
      const isOptional = !isRequired(attribute, Object.fromEntries(conditions), {});
      if (this.#answers.has(name) || known(name) !== undefined || (requiredWhen && isOptional))
        continue;
      const fault = (text: string) => faultOf(name, attribute, valueOf(layout, [name, text]));
      return {
        name,
        description,
        isOptional,
        // The answer for a list may hold several of the allowed values, so `faultOf` checks it
        // in place of `allowed`.
        allowed: type === 'array' ? undefined : values?.map(String),
        hint: HINTS[type ?? 'string'],
        earlier: values?.map(String) ?? this.#earlier(name).filter((text) => !fault(text)),
        faultOf: fault,
      };
    }
    return undefined;
  }

  #summary(): string[] {
    const request = this.#request();
    const entry = this.#entry(request);
    const values = Object.entries(request.values).filter(
      ([name]) => !Object.hasOwn(entry.fields, name),
    );
    return [
      `${entry.exists ? 'Add to' : 'New entry'} ${entry.names.join('/')}`,
      ...values.map(
        ([name, value]) =>
          `  ${name} = ${inspect(value, { breakLength: Infinity, compact: true })}`,
      ),
      ...request.files.map((file) => `  copy ${file}`),
    ];
  }

  /** The values that other entries have for `name`, the most common first. */
  #earlier(name: string): string[] {
    // Another entry's broken file is no reason to refuse this one.
    if (!this.#rows) ignoreErrors(() => (this.#rows = this.#shelf.table({ onInvalid() {} })));
    const counts = new Map<string, number>();
    for (const value of (this.#rows ?? []).map((row) => fieldOf(row, name)).filter(isNameLike))
      counts.set(String(value), (counts.get(String(value)) ?? 0) + 1);
    const ranked = [...counts].sort(([, a], [, b]) => b - a);
    return ranked.slice(0, MOST_SUGGESTIONS).map(([text]) => text);
  }
}
