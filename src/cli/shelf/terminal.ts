import { createInterface, type Interface } from 'node:readline';
import { Declined } from '../exit.js';
import { escapeControls } from '../output.js';

/** The answer that goes back to the previous question. */
export const BACK = '<';

export interface Question {
  name: string;
  description?: string | undefined;
  isOptional?: boolean;
  /** The form of the answer, such as `a number`. */
  hint?: string | undefined;
  /** If given, no other answer is accepted. */
  allowed?: string[] | undefined;
  /** The values of other entries. They are suggestions, and never a default. */
  earlier?: string[];
  /** The default, which Enter alone accepts. */
  initial?: string | undefined;
  /** Returns what is wrong with an answer, if anything. */
  faultOf?: (text: string) => string | undefined;
}

/**
 * Asks questions on a terminal. Every answer is a typed line, so no keystroke is lost and none
 * selects by accident.
 */
export class Terminal {
  readonly #output: NodeJS.WritableStream;
  readonly #editor: Interface;
  readonly #lines: AsyncIterator<string>;
  /** What the arrow keys recall and Tab completes. */
  readonly #suggestions: string[] = [];
  #isClosed = false;

  constructor(input: NodeJS.ReadableStream, output: NodeJS.WritableStream) {
    const completer = (start: string) => [
      this.#suggestions.filter((it) => it.startsWith(start)),
      start,
    ];
    this.#output = output;
    this.#editor = createInterface({ input, output, completer, history: this.#suggestions });
    this.#editor.on('close', () => (this.#isClosed = true));
    // The iterator buffers lines that are typed before their question is shown.
    this.#lines = this.#editor[Symbol.asyncIterator]();
  }

  say(...lines: string[]): void {
    this.#output.write(lines.map((line) => `${escapeControls(line)}\n`).join(''));
  }

  /** Asks until the answer is valid. Returns it, '' for a skipped question, or `BACK`. */
  async ask(question: Question): Promise<string> {
    const { name, description, isOptional, allowed, earlier = [], initial = '' } = question;
    const notes = [!allowed && question.hint, isOptional && 'optional'].filter(Boolean).join(', ');
    this.say('', `${name}${description ? `: ${description}` : ''}${notes && ` (${notes})`}`);
    const suggestions = allowed ?? earlier;
    if (suggestions.length > 0)
      this.say(`  ${allowed ? 'one of' : 'such as'}: ${suggestions.join(', ')}`);
    for (;;) {
      this.#suggestions.splice(
        0,
        Infinity,
        ...suggestions.filter((it) => escapeControls(it) === it),
      );
      const typed = (await this.#line(initial ? `[${initial}] > ` : '> ')).trim() || initial;
      if (typed === BACK || (typed === '' && isOptional)) return typed;
      const answer = allowed ? chosen(allowed, typed) : typed;
      let fault = typed === '' ? 'A value is required.' : undefined;
      if (answer === undefined) fault ??= `Type one of: ${suggestions.join(', ')}.`;
      else if (!(fault ??= question.faultOf?.(answer))) return answer;
      this.say(`  ${fault}`);
    }
  }

  close(): void {
    this.#editor.close();
  }

  async #line(prompt: string): Promise<string> {
    if (!this.#isClosed) {
      this.#editor.setPrompt(escapeControls(prompt));
      this.#editor.prompt(true);
    }
    const line = await this.#lines.next();
    if (!line.done) return line.value;
    this.say('');
    throw new Declined('Nothing was changed.');
  }
}

/** The allowed value that was typed, or else the only one with that prefix, ignoring case. */
function chosen(allowed: string[], typed: string): string | undefined {
  if (allowed.includes(typed)) return typed;
  // A prefix must end in a letter, so that `1` does not select `10`.
  if (!/\p{L}$/u.test(typed)) return undefined;
  const fitting = allowed.filter((value) => value.toLowerCase().startsWith(typed.toLowerCase()));
  return fitting.length === 1 ? fitting[0] : undefined;
}
