import { type Comments, indentAt, type TextSpan } from './source.js';

const COMMENT = String.raw`#.*|//.*|/\*[^]*?\*/`;
const COMMA = new RegExp(`(${COMMENT})|,`, 'g');
const REST_OF_LINE = new RegExp(`^(?:[ \\t]*(?:${COMMENT}))*[ \\t]*(?=\\n)`);
const ENDS_ITS_LINE = /#|\/\//;

/** A member (a list's element or an object's field) with the text that it is to have after an edit. */
export interface EditedMember {
  /** Its index among the old members, or -1 if it is new. */
  old: number;
  text: string;
}

/** The formatting to use where the existing brackets give no example. */
export interface BracketStyle {
  /** What follows a comma within a line. */
  space: string;
  /**
   * One level of indentation. If it is undefined, members added to empty brackets stay
   * on the brackets' line.
   */
  step?: string;
  /** The padding inside brackets that were empty and get members on one line, as in `{ a = 1 }`. */
  padding?: string;
}

/** The text between two members, or between a member and a bracket. */
interface Gap extends TextSpan {
  text: string;
  hasComma: boolean;
  /** The rest of the earlier member's line, without the comma. It moves with that member. */
  trailing: string;
  /** The text after `trailing`, without the comma. It moves with the later member. */
  leading: string;
}

/**
 * Edits a list or object that is written in brackets or braces, in JSON, YAML or TOML. A member
 * that moves keeps the comments above it and on its line.
 */
export class Brackets {
  readonly #text: string;
  readonly #span: TextSpan;
  readonly #style: BracketStyle;
  /** The gap before each member, and the one before the closing bracket. */
  readonly #gaps: Gap[];
  /** What follows the comma before a new member. */
  readonly between: string;

  constructor(text: string, span: TextSpan, members: TextSpan[], style: BracketStyle) {
    this.#text = text;
    this.#span = span;
    this.#style = style;
    this.#gaps = [...members, undefined].map((member, i) =>
      gapOf(text, i === 0 ? span.start + 1 : members[i - 1].end, member?.start ?? span.end - 1),
    );
    const last = this.#gaps.at(-2);
    const step = style.step ?? (last || !this.#gaps[0].text.includes('\n') ? '' : '  ');
    if (last) this.between = /\n[ \t]*$/.exec(last.leading)?.[0] ?? style.space;
    else this.between = step ? `\n${indentAt(text, span.start)}${step}` : style.space;
  }

  /** The new text, including the brackets, for these members. */
  fill(members: EditedMember[], kept: Comments): string {
    const gaps = this.#gaps;
    const count = gaps.length - 1;
    const strays = this.#strayComments(members, kept);
    let inside = '';
    for (let i = 0; i <= members.length; i++) {
      const [isFirst, isLast] = [i === 0, i === members.length];
      // Find the old gap that followed the earlier member, and the one that preceded the later
      // member. If they are the same, the two are still neighbours and the gap is copied.
      const after = isFirst ? 0 : members[i - 1].old + 1 || undefined;
      const before = isLast ? count : members[i].old;
      if (after === before && !strays.has(before)) inside += gaps[before].text;
      else {
        const hasComma = !isFirst && (!isLast || gaps[count].hasComma);
        let start = (hasComma ? ',' : '') + (after === undefined ? '' : gaps[after].trailing);
        for (const comment of strays.get(before) ?? []) start += this.#lineBreak() + comment;
        const lead = isLast ? this.#closing() : this.#leading(before, isFirst);
        const mustBreak = ENDS_ITS_LINE.test(start) && !lead.startsWith('\n');
        inside += start + (mustBreak ? this.#lineBreak() + lead.trimStart() : lead);
      }
      if (!isLast) inside += members[i].text;
    }
    if (count > 0 && inside.trim() === '') inside = '';
    return this.#text[this.#span.start] + inside + this.#text[this.#span.end - 1];
  }

  /** The comments to keep from removed members, by the index of the gap that they move to. */
  #strayComments(members: EditedMember[], kept: Comments): Map<number, string[]> {
    const staying = new Set(members.map(({ old }) => old));
    const strays = new Map<number, string[]>();
    let waiting: string[] = [];
    for (const [old, gap] of this.#gaps.entries()) {
      const next = this.#gaps[old + 1] as Gap | undefined;
      if (next && !staying.has(old)) {
        const comments = kept.within(leadingStart(gap), leadingStart(next));
        for (const { text } of comments) waiting.push(text);
      } else if (waiting.length > 0) {
        strays.set(old, waiting);
        waiting = [];
      }
    }
    return strays;
  }

  #leading(old: number, isFirst: boolean): string {
    const lead = old < 0 ? '' : this.#gaps[old].leading;
    if (/\S|\n/.test(lead)) return lead;
    if (!isFirst) return old > 0 ? lead : this.between;
    if (this.#gaps.length === 1)
      return this.#isMultiline ? this.between : (this.#style.padding ?? '');
    return /\n?[ \t]*$/.exec(this.#gaps[0].leading)?.[0] ?? '';
  }

  #closing(): string {
    const { leading } = this.#gaps[this.#gaps.length - 1];
    if (this.#gaps.length > 1 || leading.includes('\n')) return leading;
    if (this.#isMultiline) return `\n${indentAt(this.#text, this.#span.start)}${leading.trim()}`;
    return leading.trim() + (this.#style.padding ?? '');
  }

  get #isMultiline(): boolean {
    return this.between.startsWith('\n');
  }

  /** A line break with the members' indentation. In YAML, less indentation could end the list. */
  #lineBreak(): string {
    if (this.#isMultiline) return this.between;
    const { start } = this.#span;
    const tall = this.#gaps.slice(0, -1).find(({ leading }) => leading.includes('\n'));
    const column = start - this.#text.lastIndexOf('\n', start);
    return `\n${tall ? indentAt(this.#text, tall.end) : ' '.repeat(column)}`;
  }
}

function gapOf(whole: string, start: number, end: number): Gap {
  const text = whole.slice(start, end);
  const bare = text.replace(COMMA, '$1');
  const trailing = REST_OF_LINE.exec(bare)?.[0] ?? '';
  return {
    start,
    end,
    text,
    hasComma: bare !== text,
    trailing,
    leading: bare.slice(trailing.length),
  };
}

/** An offset after every comment in a gap's `trailing` text, and before every comment in its `leading` text. */
function leadingStart({ end, leading, hasComma }: Gap): number {
  return end - leading.length - Number(hasComma);
}
