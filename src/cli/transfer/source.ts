import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { type Json, type JsonOptions, parseJson } from '../../files/formats/json.js';
import {
  joinText,
  linesOf,
  type TextOptions,
  type TextPosition,
} from '../../files/formats/text.js';
import type { Reporter } from './reporter.js';

/** An open file or pipe, to be read once from start to end. */
export interface InputFile {
  /** For messages. */
  name: string;
  /** In bytes, or 0 for a pipe. */
  size: number;
  /** The chunks share one buffer, so each is valid only until the next is asked for. */
  chunks: Generator<Buffer, void>;
}

/** A file that is being imported, and how far it has been read. */
export class ImportSource implements TextPosition {
  readonly path: string;
  line = 0;
  readonly #options: JsonOptions;
  readonly #lines: Iterator<string, void>;
  /** The lines that `peek` has read, and that are still to be parsed. */
  readonly #ahead: string[] = [];

  constructor(input: InputFile, options: TextOptions & JsonOptions, reporter: Reporter) {
    this.path = input.name;
    this.#options = options;
    this.#lines = linesOf(counted(input.chunks, reporter), input.name, options);
  }

  /** Returns the first lines that are neither blank nor comments, without consuming them. */
  peek(count: number): string[] {
    const found: string[] = [];
    for (let next; found.length < count && !(next = this.#lines.next()).done;) {
      this.#ahead.push(next.value);
      if (!/^\s*(\/\/|\/\*.*\*\/\s*$|$)/.test(next.value)) found.push(next.value);
    }
    return found;
  }

  /** Parses the file as JSON Lines. */
  *values(): Generator<Json> {
    for (const text of this.#rest()) {
      const value = text === '' ? undefined : parseJson(text, this, this.#options);
      if (value !== undefined) yield value;
    }
  }

  /** Parses the file as one JSON value. Afterwards `line` is 0, so that errors name no line. */
  whole(): Json | undefined {
    let text = '';
    for (const line of this.#rest())
      text = joinText(text, this.line > 1 ? `\n${line}` : line, this);
    this.line = 0;
    return parseJson(text, { path: this.path, line: 1 }, this.#options);
  }

  /** Runs a step that imports what was last read, and adds the file and the line to its errors. */
  withLineInErrors(step: () => void): void {
    try {
      step();
    } catch (error) {
      if (codeOf(error) === 'PERDURE_EXISTS') throw error;
      const code = codeOf(error) === 'PERDURE_LIMIT' ? 'PERDURE_LIMIT' : 'PERDURE_INVALID';
      const where = this.line > 0 ? `${this.path}, line ${this.line}` : this.path;
      const problem = messageOf(error).startsWith('A transaction takes')
        ? 'an import into a directory that exists takes at most 1 GiB. Give a new path'
        : messageOf(error).replace(/\.$/, '');
      throw new PerdureError(code, `${where}: ${problem}.`, error);
    }
  }

  *#rest(): Generator<string> {
    for (const line of this.#ahead.splice(0)) {
      this.line++;
      yield line;
    }
    for (let next; !(next = this.#lines.next()).done;) {
      this.line++;
      yield next.value;
    }
  }
}

function* counted(chunks: Iterable<Buffer>, reporter: Reporter): Generator<Buffer> {
  for (const chunk of chunks) {
    yield chunk;
    reporter.advance(chunk.length);
  }
}
