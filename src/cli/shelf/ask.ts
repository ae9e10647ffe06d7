import { fieldOf } from '../../documents/values.js';
import { type Fields, setField } from '../../formats/plain-data.js';
import { type Attribute, faultOf, isMissing, isRequired, valueAt } from '../../shelf/attributes.js';
import type { Entry, Shelf } from '../../shelf/index.js';
import { isNameLike, plan } from '../../shelf/levels.js';
import { attempt } from '../../errors.js';
import { Declined } from '../exit.js';
import { escapeControls } from '../output.js';
import { valueOf } from './values.js';

const MOST_OFFERS = 8;

interface Question {
  name: string;
  description?: string | undefined;
  isOptional: boolean;
  /** The only answers there are. */
  allowed?: readonly unknown[] | undefined;
  offered?: string[];
  initial?: string | undefined;
  faultOf?: (text: string) => string | undefined;
}

/** Gives the answer, which is empty if there is none. */
export async function ask(question: Question): Promise<string> {
  const { name, description, isOptional, allowed, offered = [], initial } = question;
  const prompts = await import('@clack/prompts');
  const title = `${name}${description ? `: ${description}` : ''}${isOptional ? ' (optional)' : ''}`;
  const common = { message: escapeControls(title), output: process.stderr };
  const answered = <T>(answer: T | symbol): T => {
    if (typeof answer === 'symbol') throw new Declined('Nothing was changed.');
    return answer;
  };
  const choices = allowed?.map(String) ?? [...new Set([...(initial ? [initial] : []), ...offered])];
  if (choices.length > 0) {
    const options = [
      ...(isOptional ? [{ value: '', label: '(none)' }] : []),
      ...choices.map((value) => ({ value, label: escapeControls(value) })),
      ...(allowed ? [] : [{ value: null, label: '(something else)' }]),
    ];
    const choice = await prompts.select<string | null>({
      ...common,
      options,
      initialValue: initial,
    });
    if (choice !== null) return answered<string>(choice);
  }
  const validate = (typed = '') => {
    if (typed.trim() === '') return isOptional ? undefined : 'A value is required.';
    const fault = question.faultOf?.(typed.trim());
    return fault && escapeControls(fault);
  };
  return answered<string>(await prompts.text({ ...common, validate })).trim();
}

/** Asks for what an entry still lacks, and offers what other entries have. */
export class Interview {
  readonly #shelf: Shelf;
  readonly #values: Fields;
  #rows: Fields[] = [];

  /** The answers are added to `values`. */
  constructor(shelf: Shelf, values: Fields) {
    this.#shelf = shelf;
    this.#values = values;
    // Another entry's broken file is no reason to refuse this one.
    attempt(() => (this.#rows = shelf.table()));
  }

  /** Gives the entry that the answers name. */
  async levels(): Promise<Entry> {
    const { levels } = this.#shelf.layout;
    for (const level of levels) {
      const { name, description, optional = false, values: allowed } = level;
      if (level.auto || Object.hasOwn(this.#values, name)) continue;
      const [isOptional, offered] = [optional && !level.default, this.#earlier(name)];
      const answer = await ask({
        name,
        description,
        isOptional,
        allowed,
        offered,
        initial: level.default,
      });
      if (answer !== '') setField(this.#values, name, answer);
    }
    return this.#shelf.entry(...plan(levels, this.#values, this.#shelf).folders);
  }

  async attributes(entry: Entry): Promise<void> {
    const { layout } = this.#shelf;
    const known = () => ({ ...entry.meta, ...entry.fields, ...this.#values });
    const isDue = ([name, attribute]: [string, Attribute]) =>
      isMissing(valueAt(known(), name)) &&
      (!attribute.requiredWhen || isRequired(attribute, {}, known()));
    // An answer can make an earlier attribute required.
    const open = Object.entries(layout.attributes);
    for (let index; (index = open.findIndex(isDue)) >= 0;) {
      const [[name, attribute]] = open.splice(index, 1);
      const { description, type, values } = attribute;
      const fault = (text: string) => faultOf(name, attribute, valueOf(layout, [name, text]));
      const answer = await ask({
        name,
        description,
        isOptional: !isRequired(attribute, {}, known()),
        allowed:
          type === 'array'
            ? undefined
            : (values ?? (type === 'boolean' ? [true, false] : undefined)),
        offered: this.#earlier(name).filter((text) => !fault(text)),
        faultOf: fault,
      });
      if (answer !== '') setField(this.#values, name, valueOf(layout, [name, answer]));
    }
  }

  /** The most common first. */
  #earlier(name: string): string[] {
    const counts = new Map<string, number>();
    for (const value of this.#rows.map((row) => fieldOf(row, name)).filter(isNameLike))
      counts.set(String(value), (counts.get(String(value)) ?? 0) + 1);
    const ranked = [...counts].sort(([, a], [, b]) => b - a);
    return ranked.slice(0, MOST_OFFERS).map(([text]) => text);
  }
}
