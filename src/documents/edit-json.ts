import type * as Jsonc from 'jsonc-parser';
import type { Node } from 'jsonc-parser';
import { loadPackage } from '../disk/packages.js';
import { type Fields, isPlainObject } from '../formats/plain-data.js';
import { align, isSame } from './values.js';

const COMMENT = String.raw`//.*|/\*[^]*?\*/`;
const COMMA = new RegExp(`(${COMMENT})|,`, 'g');
const REST_OF_LINE = new RegExp(`^(?:[ \\t]*(?:${COMMENT}))*[ \\t]*(?=\\n)`);

let jsonc: typeof Jsonc | undefined;

/** The space and comments before an element or a property, and the comment on its line. */
interface Member {
  lead: string;
  trail: string;
}

/** Changes only those parts of a JSON text in which `after` differs from what it holds. */
export function* editJson(text: string, before: Fields, after: Fields): Generator<string> {
  jsonc ??= loadPackage('jsonc-parser');
  const root = jsonc.parseTree(text, [], { allowTrailingComma: true });
  if (!root) return;
  const edited = new JsonEditor(text).value(root, before, after);
  yield text.slice(0, root.offset) + edited + text.slice(root.offset + root.length);
}

class JsonEditor {
  readonly #text: string;
  /** One level of indentation, or nothing in a text of one line. */
  readonly #step: string;
  /** What follows a colon, or a comma within a line. */
  readonly #space: string;

  constructor(text: string) {
    this.#text = text;
    this.#space = /":\S/.test(text) && !text.includes('": ') ? '' : ' ';
    const isCompact = /^\s*\{.*".*\}\s*$/.test(text);
    this.#step = isCompact ? '' : (/^[ \t]+(?=")/m.exec(text)?.[0] ?? '  ');
  }

  value(node: Node, before: unknown, after: unknown): string {
    if (isSame(before, after)) return this.#text.slice(node.offset, endOf(node));
    const children = node.children ?? [];
    if (Array.isArray(before) && Array.isArray(after)) {
      const from = align(before, after, { byPlace: true });
      return this.#container(node, from, (i, write) =>
        from[i] < 0 ? write(after[i]) : this.value(children[from[i]], before[from[i]], after[i]),
      );
    }
    if (!isPlainObject(before) || !isPlainObject(after))
      return this.#write(after, this.#indentAt(node));
    const places = new Map(children.map((child, i) => [child.children?.[0].value as string, i]));
    const names = [...new Set([...places.keys(), ...Object.keys(after)])].filter((name) =>
      Object.hasOwn(after, name),
    );
    const from = names.map((name) => places.get(name) ?? -1);
    return this.#container(node, from, (i, write) => {
      const name = names[i];
      if (from[i] < 0) return `${JSON.stringify(name)}:${this.#space}${write(after[name])}`;
      const [key, value] = children[from[i]].children ?? [];
      const label = this.#text.slice(key.offset, value.offset);
      return label + this.value(value, before[name], after[name]);
    });
  }

  /** `from` says which old member each new one is, and `bodyOf` gives its text. */
  #container(
    node: Node,
    from: number[],
    bodyOf: (index: number, write: (value: unknown) => string) => string,
  ): string {
    const { opening, members, closing, hasLastComma } = this.#split(node);
    const indent = this.#indentAt(node);
    const fresh = this.#step && `\n${indent}${this.#step}`;
    const last = members.at(-1)?.lead;
    const between = last === undefined ? fresh : (/\n[ \t]*$/.exec(last)?.[0] ?? this.#space);
    const write = (value: unknown) =>
      between.startsWith('\n') ? this.#write(value, between.slice(1)) : JSON.stringify(value);
    const padding = members.at(0)?.lead.startsWith(' ') ? ' ' : '';
    const parts = from.map((old, i) => {
      const { lead = '', trail = '' } = old < 0 ? {} : members[old];
      const usual = i === 0 && !between.includes('\n') ? padding : between;
      const comma = i < from.length - 1 || hasLastComma ? ',' : '';
      return (/\S|\n/.test(lead) ? lead : usual) + bodyOf(i, write) + comma + trail;
    });
    const isOpened = last === undefined && fresh !== '' && !closing.includes('\n');
    const inside = parts.join('') + (isOpened ? `\n${indent}${closing.trim()}` : closing);
    const content = opening + inside;
    return this.#text[node.offset] + (content.trim() && content) + this.#text[endOf(node) - 1];
  }

  #split(node: Node) {
    const children = node.children ?? [];
    let hasLastComma = false;
    const gaps = [...children, undefined].map((child, i) => {
      const start = i === 0 ? node.offset + 1 : endOf(children[i - 1]);
      const gap = this.#text.slice(start, child?.offset ?? endOf(node) - 1);
      const bare = gap.replace(COMMA, '$1');
      hasLastComma = bare !== gap;
      const trail = REST_OF_LINE.exec(bare)?.[0] ?? '';
      return { trail, lead: bare.slice(trail.length) };
    });
    const members: Member[] = children.map((_, i) => ({
      lead: gaps[i].lead,
      trail: gaps[i + 1].trail,
    }));
    return { opening: gaps[0].trail, members, closing: gaps[children.length].lead, hasLastComma };
  }

  #write(value: unknown, indent: string): string {
    return JSON.stringify(value, null, this.#step).replaceAll('\n', `\n${indent}`);
  }

  #indentAt({ offset }: Node): string {
    const line = this.#text.slice(this.#text.lastIndexOf('\n', offset) + 1, offset);
    return /^[ \t]*/.exec(line)?.[0] ?? '';
  }
}

function endOf(node: Node): number {
  return node.offset + node.length;
}
