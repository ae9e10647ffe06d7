// Finds where the keys, values, tables and comments of a TOML text lie.
import type * as TomlPatch from '@decimalturn/toml-patch';
import { loadPackage } from '../../storage/disk/packages.js';
import {
  commentsIn,
  type DocumentSource,
  lineEnd,
  lineStart,
  type SourceNode,
  type TextSpan,
} from './source.js';

const STRING_OR_COMMENT =
  /"""[^"\\]*(?:(?:\\[^]|"(?!""))[^"\\]*)*"{3,5}|'''[^]*?'{3,5}|"[^"\\]*(?:\\.[^"\\]*)*"|'[^']*'|(#[^\n]*)/g;

let library: typeof TomlPatch | undefined;

/** A heading, or a key with its value, to the end of its last line. */
export interface Line extends TextSpan {
  /** The empty lines and comments before it. */
  above: string;
}

/** A heading and its keys. The first section has no heading: a `Line` of length zero stands in for it. */
export interface Section {
  lines: Line[];
  /** What follows the last key, up to the comments that belong to the next heading. */
  tail: string;
}

export interface TomlNode extends SourceNode {
  fields?: Map<string, TomlNode>;
  items?: TomlNode[];
  /** Where the value starts. Undefined for a table or list that is made by headings or dotted keys. */
  valueStart?: number;
  /**
   * The members within the brackets or braces, as written. With dotted keys they differ from `fields`: in
   * `{ a.b = 1 }`, the field is `a` and the member is `a.b`.
   */
  members?: TomlNode[];
  /** The line of the key, or of the table's own heading. */
  line?: Line;
  /** The sections of a table, or of a list of tables, and of all that it holds. */
  sections: Section[];
  /** The line after which a table's new keys go, and the dotted keys that lead to it from there. */
  last?: { line: Line; keys: string[] };
}

export interface TomlSource extends DocumentSource {
  root: TomlNode;
  sections: Section[];
}

/** The parts of the library's syntax tree that are used here. The library does not export its types. */
interface TomlSyntaxNode {
  type: string;
  loc: Record<'start' | 'end', { line: number; column: number }>;
  key: TomlSyntaxNode;
  item: TomlSyntaxNode;
  items: TomlSyntaxNode[];
  value: unknown;
}

export function readTomlSource(text: string): TomlSource {
  library ??= loadPackage('@decimalturn/toml-patch');
  const reader = new TomlSourceReader(text);
  for (const block of library.parseDocument(text).cst)
    reader.add(block as unknown as TomlSyntaxNode);
  return { text, ...reader.finish(), comments: commentsIn(text, STRING_OR_COMMENT) };
}

const newTable = (): TomlNode => ({ start: -1, end: -1, fields: new Map(), sections: [] });

/** The table under a key, which is created if necessary. For an array of tables, its last element. */
function tableIn(parent: TomlNode, name: string, passed?: TomlNode[]): TomlNode {
  const node = parent.fields?.get(name) ?? newTable();
  parent.fields?.set(name, node);
  const table = node.items?.at(-1) ?? node;
  passed?.push(...new Set([node, table]));
  return table;
}

class TomlSourceReader {
  readonly #text: string;
  readonly #lineStarts = [0];
  readonly #root = newTable();
  #table = this.#root;
  #section: Section = { lines: [{ start: 0, end: 0, above: '' }], tail: '' };
  /** Where the last line that was added ends. */
  #end = 0;

  constructor(text: string) {
    this.#text = text;
    for (const { index } of text.matchAll(/\n/g)) this.#lineStarts.push(index + 1);
    this.#root.sections.push(this.#section);
  }

  add(block: TomlSyntaxNode): void {
    if (block.type === 'KeyValue') {
      const line = this.#line(this.#span(block));
      this.#section.lines.push(line);
      this.#addPair(this.#table, block, line);
    } else if (block.type !== 'Comment') {
      this.#addHeading(block.key, block.type === 'TableArray');
      for (const item of block.items) this.add(item);
    }
  }

  finish() {
    this.#section.tail = this.#text.slice(this.#end);
    const { sections } = this.#root;
    if (!this.#root.last) {
      // The root has no keys yet. If one is added, it goes below the comments at the top of the file.
      const [first] = sections;
      [first.lines[0].above, first.tail] = [first.tail, ''];
      const heading = sections.at(1)?.lines[0];
      if (heading) {
        // A line such as `#:schema URL` counts only at the very top.
        const [directives = ''] = /^(#[:!].*\n)+/.exec(heading.above) ?? [];
        first.lines[0].above += directives;
        heading.above = heading.above.slice(directives.length);
      }
      this.#root.last = { line: first.lines[0], keys: [] };
    }
    return { root: this.#root, sections };
  }

  #addHeading(heading: TomlSyntaxNode, isElement: boolean): void {
    const span = this.#span(heading);
    const line = this.#line(span);
    // The heading owns the comments just above it, and the empty lines above those.
    const lines = line.above.match(/[^\n]*\n/g) ?? [];
    let count = lines.length;
    for (const pattern of [/#/, /^\s*$/])
      while (count > 0 && pattern.test(lines[count - 1])) count--;
    this.#section.tail = lines.slice(0, count).join('');
    line.above = lines.slice(count).join('');
    this.#section = { lines: [line], tail: '' };

    const keys = heading.item.value as string[];
    const name = keys[keys.length - 1];
    const owners = [this.#root];
    const parent = keys.slice(0, -1).reduce((at, key) => tableIn(at, key, owners), this.#root);
    if (isElement) {
      const list = parent.fields?.get(name) ?? { start: -1, end: -1, items: [], sections: [] };
      parent.fields?.set(name, list);
      list.items?.push(newTable());
    }
    this.#table = Object.assign(tableIn(parent, name, owners), span, { line });
    this.#table.last = { line, keys: [] };
    for (const owner of owners) owner.sections.push(this.#section);
  }

  #addPair(table: TomlNode, pair: TomlSyntaxNode, line?: Line): TomlNode {
    const keys = pair.key.value as string[];
    const node = {
      ...this.#value(pair.value as TomlSyntaxNode),
      start: this.#span(pair).start,
      line,
    };
    for (const [depth, name] of keys.entries()) {
      if (line) table.last = { line, keys: keys.slice(0, depth) };
      if (depth < keys.length - 1) table = tableIn(table, name);
      else table.fields?.set(name, node);
    }
    return node;
  }

  #value(value: TomlSyntaxNode): TomlNode {
    const span = this.#span(value);
    const node: TomlNode = { ...span, valueStart: span.start, sections: [] };
    if (value.type === 'InlineArray') {
      node.members = node.items = value.items.map(({ item }) => this.#value(item));
    } else if (value.type === 'InlineTable') {
      node.fields = new Map();
      const pairs = value.items.filter(({ type }) => type !== 'Comment');
      node.members = pairs.map(({ item }) => this.#addPair(node, item));
    } else node.text = this.#text.slice(span.start, span.end);
    if (node.members) node.brackets = span;
    return node;
  }

  #line(span: TextSpan): Line {
    const [start, end] = [lineStart(this.#text, span.start), lineEnd(this.#text, span.end)];
    const above = this.#text.slice(this.#end, start);
    this.#end = end;
    return { start, end, above };
  }

  #span({ loc }: TomlSyntaxNode): TextSpan {
    const [start, end] = [loc.start, loc.end].map(
      (it) => this.#lineStarts[it.line - 1] + it.column,
    );
    return { start, end };
  }
}
