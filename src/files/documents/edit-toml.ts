import { isPlainObject } from '../../core/codec/plain-object.js';
import { tomlKey } from '../formats/toml.js';
import { Brackets, type EditedMember } from './brackets.js';
import type { ValueChange } from './change.js';
import { type Comments, indentAt, type Syntax, withLastLineEnded } from './source.js';
import { scalarLike } from './toml-scalar.js';
import {
  type Line,
  readTomlSource,
  type Section,
  type TomlNode,
  type TomlSource,
} from './toml-source.js';

export const tomlSyntax: Syntax<TomlSource> = {
  read: (text) => readTomlSource(withLastLineEnded(text)),

  *edit(source, change, kept) {
    yield new TomlEditor(source, kept).document(change);
  },
};

const dotted = (keys: string[]) => keys.map(tomlKey).join('.');
const isTableList = (value: unknown) =>
  Array.isArray(value) && value.length > 0 && value.every(isPlainObject);

/**
 * The lines of a TOML table can be scattered over the file. So the editor records each change on
 * the lines and sections that it touches, and assembles the text at the end.
 */
class TomlEditor {
  readonly #source: TomlSource;
  readonly #text: string;
  readonly #kept: Comments;
  /** The replacement for each edited line. It may be empty, or several lines. */
  readonly #edited = new Map<Line, string>();

  constructor(source: TomlSource, kept: Comments) {
    this.#source = source;
    this.#text = source.text;
    this.#kept = kept;
  }

  document(change: ValueChange): string {
    const { root, sections } = this.#source;
    this.#editTable(root, change, []);
    const text = this.#cut(sections);
    return this.#text.startsWith('\n') ? text : text.replace(/^\n+/, '');
  }

  /** Edits a value in place. Returns false if it has to be removed and written anew instead. */
  #edit(node: TomlNode, change: ValueChange, path: string[]): boolean {
    const { line, valueStart } = node;
    if (change.isUnchanged) return true;
    if (line && valueStart !== undefined) {
      const [label, rest] = [this.#slice(line.start, valueStart), this.#slice(node.end, line.end)];
      this.#edited.set(line, label + this.#inline(node, change, node) + rest);
    } else if (node.items && isTableList(change.after)) this.#editTableList(node, change, path);
    // A table without a heading vanishes with its last field, so if it becomes empty it is written anew.
    else if (change.kind === 'fields' && (line || change.names.length > 0)) {
      this.#editTable(node, change, path);
    } else return false;
    return true;
  }

  #editTable(table: TomlNode, change: ValueChange, path: string[]): void {
    const moved = change.names.filter((name) => {
      const node = table.fields?.get(name);
      return !node || !this.#edit(node, change.field(name), [...path, name]);
    });
    const isMoved = new Set(moved);
    for (const [name, node] of table.fields ?? []) {
      if (!change.has(name) || isMoved.has(name)) this.#remove(node);
    }
    const { last, sections } = table;
    const [keys, tables] = this.#write(table, change, moved, path, last?.keys);
    if (tables) sections[sections.length - 1].tail += tables;
    if (!keys) return;
    if (last) {
      const indent = indentAt(this.#text, last.line.start);
      const lines = keys.map((key) => `${indent}${key}\n`).join('');
      this.#edited.set(last.line, this.#textOf(last.line) + lines);
    } else insertBefore(sections[0], `\n[${dotted(path)}]\n${keys.join('\n')}\n`);
  }

  #editTableList({ items = [], sections }: TomlNode, change: ValueChange, path: string[]): void {
    const { oldIndexes } = change;
    const staying = oldIndexes.filter((old) => old >= 0);
    const removed = new Set(items);
    oldIndexes.forEach((old, i) => old >= 0 && this.#edit(items[old], change.item(i), path));
    for (const old of staying) removed.delete(items[old]);
    for (const item of removed) this.#remove(item);
    const write = (i: number) => this.#table(`[[${dotted(path)}]]`, change.item(i), path, items[0]);
    if (staying.some((old, i) => old < staying[i - 1])) {
      const moved = oldIndexes.map((old, i) =>
        old < 0 ? write(i) : this.#cut(items[old].sections),
      );
      sections[0].tail += moved.join('');
      return;
    }
    let previous: Section | undefined;
    let first = '';
    for (const [i, old] of oldIndexes.entries()) {
      if (old >= 0) previous = items[old].sections.at(-1);
      else if (previous) previous.tail += write(i);
      else first += write(i);
    }
    if (first) insertBefore(sections[0], first);
  }

  /** Takes out a value's lines, and leaves the comments that must stay. */
  #remove({ line, valueStart, items, fields }: TomlNode): void {
    if (line) {
      const comments = this.#kept.within(line.start, line.end).map(({ text }) => `${text}\n`);
      this.#edited.set(line, comments.join(''));
      if (valueStart === undefined && line.above.trim() === '') line.above = '';
    }
    if (valueStart !== undefined) return;
    for (const child of items ?? fields?.values() ?? []) this.#remove(child);
  }

  /** The text of a new section, followed by the sections of its nested tables. */
  #table(heading: string, change: ValueChange, path: string[], like?: TomlNode): string {
    const [keys = [], tables] = this.#write(like, change, change.names, path);
    const needsHeading = keys.length > 0 || !tables || heading.startsWith('[[');
    return (needsHeading ? `\n${[heading, ...keys].join('\n')}\n` : '') + tables;
  }

  /**
   * The text for new fields, as `key = value` lines and as new sections. If the table is written
   * with dotted keys (`prefix`), all fields become such lines.
   */
  #write(
    table: TomlNode | undefined,
    change: ValueChange,
    names: string[],
    path: string[],
    prefix: string[] = [],
  ): [keys: string[] | undefined, tables: string] {
    let keys: string[] | undefined;
    let tables = '';
    // If other tables here are inline, as in a list of dependencies, a new one is inline too.
    const others = path.length > 0 ? [...(table?.fields?.values() ?? [])] : [];
    const hasBraces = others.some(({ fields, brackets }) => fields && brackets);
    for (const name of names) {
      const [inner, like, to] = [change.field(name), table?.fields?.get(name), [...path, name]];
      const joinsBraces = hasBraces && !like && isPlainObject(inner.after);
      const isInline = prefix.length > 0 || like?.brackets !== undefined || joinsBraces;
      if (!isInline && isPlainObject(inner.after)) {
        tables += this.#table(`[${dotted(to)}]`, inner, to, like);
      } else if (!isInline && isTableList(inner.after)) {
        for (const i of inner.oldIndexes.keys()) {
          tables += this.#table(`[[${dotted(to)}]]`, inner.item(i), to, like?.items?.[0]);
        }
      } else (keys ??= []).push(this.#pair([...prefix, name], like, inner));
    }
    return [keys, tables];
  }

  #pair(keys: string[], like: TomlNode | undefined, change: ValueChange): string {
    const node = change.before === undefined ? undefined : like;
    return `${dotted(keys)} = ${this.#inline(node, change, like)}`;
  }

  /** The text of a value after `=`. `node` is the old value, and `like` is a value whose style to copy. */
  #inline(node: TomlNode | undefined, change: ValueChange, like?: TomlNode): string {
    const { after } = change;
    if (change.isUnchanged && node?.valueStart !== undefined)
      return this.#slice(node.valueStart, node.end);
    const isList = Array.isArray(after);
    if (!isList && !isPlainObject(after)) return scalarLike(after, like?.text);
    const old = change.kind && node;
    const places = new Map(old?.members?.map((member, index) => [member, index]));
    const members = isList
      ? change.oldIndexes.map((index, i) => {
          const item = old?.items?.[index];
          const text = this.#inline(item, change.item(i), item ?? like?.items?.at(-1));
          return { old: index, text };
        })
      : this.#pairs(old ?? like, change, [], places);
    if (old?.brackets) {
      const style = { space: ' ', padding: isList ? '' : ' ' };
      const brackets = new Brackets(this.#text, old.brackets, [...places.keys()], style);
      // Dotted keys can interleave the fields of several tables, so restore the old order. `>>> 0`
      // sorts the new members (-1) last.
      if (!isList) members.sort((a, b) => (a.old >>> 0) - (b.old >>> 0));
      return brackets.fill(members, this.#kept);
    }
    const inside = members.map(({ text }) => text).join(', ');
    return isList ? `[${inside}]` : inside ? `{ ${inside} }` : '{}';
  }

  /** The members of an inline table. `places` has the index of each existing member. */
  #pairs(
    table: TomlNode | undefined,
    change: ValueChange,
    prefix: string[],
    places: Map<TomlNode, number>,
  ): EditedMember[] {
    return change.names.flatMap((name) => {
      const [inner, node, keys] = [change.field(name), table?.fields?.get(name), [...prefix, name]];
      const old = node && places.get(node);
      if (node && old !== undefined) {
        const label = this.#slice(node.start, node.valueStart);
        return { old, text: label + this.#inline(node, inner, node) };
      }
      const isDotted = places.size > 0 && inner.kind === 'fields' && inner.names.length > 0;
      if (isDotted) return this.#pairs(node, inner, keys, places);
      return { old: -1, text: this.#pair(keys, node, inner) };
    });
  }

  /** Returns the edited text of these sections, and empties them so that they are not output twice. */
  #cut(sections: Section[]): string {
    let text = '';
    for (const section of sections) {
      for (const line of section.lines) {
        text += line.above + this.#textOf(line);
        line.above = '';
        this.#edited.set(line, '');
      }
      text += section.tail;
      section.tail = '';
    }
    return text;
  }

  #textOf(line: Line): string {
    return this.#edited.get(line) ?? this.#slice(line.start, line.end);
  }

  #slice(start: number, end: number | undefined): string {
    return this.#text.slice(start, end);
  }
}

function insertBefore({ lines: [heading] }: Section, text: string): void {
  heading.above = text + (heading.above.startsWith('\n') ? '' : '\n') + heading.above;
}
