import type * as Yaml from 'yaml';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { yamlLibrary } from '../formats/yaml.js';
import { Verbatim, yamlText } from '../formats/yaml-text.js';
import { Brackets, type EditedMember } from './brackets.js';
import { ValueChange } from './change.js';
import { blanksBefore, type Comments, lineEnd, type Syntax } from './source.js';
import { fieldOf, isSame } from './values.js';
import {
  blockEnd,
  blockTextMark,
  columnAt,
  fillBlock,
  linesOf,
  memberEnd,
  withBlockTextsEnded,
} from './yaml-block.js';
import { readYamlSource, type YamlNode, type YamlSource } from './yaml-source.js';

/** YAML 1.1 reads such a string as a date if it is not quoted. */
const TIMESTAMP = /^\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?)?$/;

export const yamlSyntax: Syntax<YamlSource> = {
  read: readYamlSource,

  *edit(source, change, kept) {
    const style = styleOf(source);
    yield new YamlEditor(source, kept, style).document(change);
    // The first candidate is rejected if a block scalar has swallowed the comments or empty lines after
    // it. Try again with new strings in quotes, and with the existing block scalars properly ended.
    const careful = new YamlEditor(source, kept, { ...style, blockQuote: false });
    yield withBlockTextsEnded(careful.document(change));
  },
};

function styleOf({ text, root }: YamlSource): Yaml.ToStringOptions {
  const isJson = root.brackets && root.members?.at(0)?.key?.startsWith('"');
  return {
    indent: /^[^\s#-].*:\n( +)[^\s-]/m.exec(text)?.[1].length ?? 2,
    indentSeq: !/^( *)[^\s#-].*:\n\1- /m.test(text),
    flowCollectionPadding: /: [[{] \S/.test(text),
    ...(isJson && { defaultStringType: 'QUOTE_DOUBLE' }),
  };
}

/**
 * Copies the old text, and rewrites only what has changed. An alias or merge stays if it still
 * gives the right value, and is written out otherwise. That depends on the anchors before it, so
 * the parts must be generated in the order of the new text.
 */
class YamlEditor {
  readonly #text: string;
  readonly #root: YamlNode;
  readonly #endsInUnendedBlock: boolean;
  readonly #kept: Comments;
  readonly #style: Yaml.ToStringOptions;
  /** The anchors in the new text so far, with their new values. */
  readonly #anchors = new Map<string, { node: YamlNode; value: unknown }>();

  constructor(
    { text, root, unendedBlock }: YamlSource,
    kept: Comments,
    style: Yaml.ToStringOptions,
  ) {
    this.#text = text;
    this.#root = root;
    this.#endsInUnendedBlock = unendedBlock !== undefined;
    this.#kept = kept;
    this.#style = style;
  }

  document(change: ValueChange): string {
    const [text, root] = [this.#text, this.#root];
    if (root.isBlock) {
      const body = fillBlock(text, root, 0, this.#members(root, change, false), this.#kept);
      return body + (change.names.length === 0 ? '{}\n' : '') + text.slice(blockEnd(text, root));
    }
    const [head, tail] = [text.slice(0, root.start), text.slice(root.end)];
    if (root.brackets && text.slice(root.start, root.end) !== '{}') {
      return head + this.#member(root, change, true) + tail;
    }
    // The file holds nothing, `null` or `{}`.
    const rest = (head.replace(/[ \t]+$/, '') + tail).replace(/^\n/, '');
    const end = /^\.\.\.\s/m.exec(rest)?.index ?? rest.length;
    return rest.slice(0, end) + this.#print(change.after) + rest.slice(end);
  }

  /**
   * The new text of a member, starting at its key or dash. In flow style (within brackets), the text ends
   * where the value ends. In block style, it ends at {@link memberEnd}.
   */
  #member(node: YamlNode, change: ValueChange, isFlow: boolean): string {
    const text = this.#text;
    const end = isFlow ? node.end : memberEnd(text, node);
    if (node.keyNode) this.#noteAnchor(node.keyNode, node.keyNode.value);
    const isKept = node.target
      ? isSame(this.#aliased(node), change.after)
      : change.isUnchanged && !(node.isLinked && node.members);
    const edited = isKept ? text.slice(node.start, end) : this.#editInside(node, change, end);
    if (edited === undefined) {
      if (isFlow) return this.#replaceInFlow(node, change);
      return this.#replaceInBlock(node, change) + text.slice(lineEnd(text, node.end), end);
    }
    this.#noteAnchor(node, change.after);
    const isMarked = isKept && this.#style.blockQuote === false;
    return isMarked ? edited + blockTextMark(text, node) : edited;
  }

  #noteAnchor(node: YamlNode, value: unknown): void {
    if (node.anchor) this.#anchors.set(node.anchor, { node, value });
  }

  /** What an alias would give here in the new text. Undefined if its anchor is not there. */
  #aliased({ target }: YamlNode): unknown {
    const found = this.#anchors.get(target?.anchor ?? '');
    return found?.node === target ? found?.value : undefined;
  }

  /** Edits the members of a list or object. Undefined if the whole value has to be replaced instead. */
  #editInside(node: YamlNode, change: ValueChange, end: number): string | undefined {
    const text = this.#text;
    if (!change.kind || !node.members) return undefined;
    if (node.isBlock) {
      if (change.names.length === 0) return undefined;
      const block = fillBlock(
        text,
        node,
        node.start,
        this.#members(node, change, false),
        this.#kept,
      );
      return block + text.slice(blockEnd(text, node), end);
    }
    if (!node.brackets) {
      // One pair in a list needs no braces, as in `[a: 1]`.
      const pairs = this.#members(node, change, true).map(({ text }) => text);
      return pairs.length === 1 ? pairs[0] : `{${pairs.join(', ')}}`;
    }
    const { start } = node.brackets;
    // `[]` is the only way to write an empty list, so it does not show that the author prefers brackets.
    const isEmpty = node.end - start === 2;
    if (isEmpty && !change.isUnchanged && end > node.end) return undefined;
    const brackets = new Brackets(text, node.brackets, node.members, { space: ' ' });
    const inside = brackets.fill(this.#members(node, change, true), this.#kept);
    return text.slice(node.start, start) + inside + text.slice(node.end, end);
  }

  #members(node: YamlNode, change: ValueChange, isFlow: boolean): EditedMember[] {
    const { members = [], fields } = node;
    const column = isFlow ? 0 : columnAt(this.#text, members[0].start);
    const added = (data: unknown[] | Map<unknown, unknown>): EditedMember => ({
      old: -1,
      text: isFlow ? this.#printInFlow(data) : indented(this.#print(data), column),
    });
    if (!fields) {
      return change.oldIndexes.map((old, i) =>
        old < 0
          ? added([dataOf(undefined, change.item(i), members.at(-1))])
          : { old, text: this.#member(members[old], change.item(i), isFlow) },
      );
    }
    const result: EditedMember[] = [];
    const missing = new Set(change.names);
    const merged: PlainObject[] = [];
    for (const [old, member] of members.entries()) {
      const { name } = member;
      if (name !== undefined && !missing.delete(name)) continue;
      const inner = name === undefined ? this.#merge(member, change) : change.field(name);
      if (!inner) continue;
      if (name === undefined) merged.push(...([inner.after].flat() as PlainObject[]));
      result.push({ old, text: this.#member(member, inner, isFlow) });
    }
    // A block scalar that ends the file without a newline must stay last, or its value would gain one.
    const staysLast =
      this.#endsInUnendedBlock &&
      node.end === this.#text.length &&
      result.at(-1)?.old === members.length - 1;
    const last = staysLast ? result.splice(-1) : [];
    for (const name of missing) {
      const inner = change.field(name);
      const from = merged.find((fields) => Object.hasOwn(fields, name));
      if (from && isSame(fieldOf(from, name), inner.after)) continue;
      const field = fields.get(name);
      result.push(added(new Map([[keyOf(name, field), dataOf(field, inner)]])));
    }
    return [...result, ...last];
  }

  /**
   * The value that a merge key (`<<`) gives in the new text. Undefined if the merge must be
   * removed, because it would bring in an unwanted key.
   */
  #merge(merge: YamlNode, object: ValueChange): ValueChange | undefined {
    const valueOf = (node: YamlNode) => (node.target ? this.#aliased(node) : node.value);
    const value = merge.items && !merge.target ? merge.items.map(valueOf) : valueOf(merge);
    const fits = (it: unknown) => isPlainObject(it) && Object.keys(it).every((n) => object.has(n));
    return [value].flat().every(fits) ? new ValueChange(value, value) : undefined;
  }

  #replaceInFlow(node: YamlNode, change: ValueChange): string {
    const label = this.#text.slice(node.start, node.valueStart);
    const gap = !node.keyNode
      ? ''
      : node.markEnd === undefined
        ? ': '
        : node.text === ''
          ? ' '
          : '';
    return label + gap + this.#printInFlow([dataOf(node, change, node)]);
  }

  #replaceInBlock(node: YamlNode, change: ValueChange): string {
    const text = this.#text;
    const end = lineEnd(text, node.end);
    const column = columnAt(text, node.start);
    const data = dataOf(node, change, node);
    const whole = this.#print(node.keyNode ? { k: data } : [data]);
    // `printed` starts with a space or a newline.
    const printed = indented(whole.slice(node.keyNode ? 2 : 1), column);
    const { markEnd = node.end } = node;
    const others = this.#kept.within(markEnd, end);
    // A comment after the dash would seem to belong to the new value's first member, so the value
    // starts on the next line.
    const hasMembers = (data instanceof Map || Array.isArray(data)) && change.names.length > 0;
    const goesBelow = hasMembers && !node.keyNode && others.length > 0;
    const wasInLine = !node.isBlock && !node.style?.startsWith('BLOCK') && node.end > markEnd;
    const fits = wasInLine && !goesBelow && /^ .*\n$/.test(printed);
    if (fits && this.#kept.within(node.valueStart, node.end).length === 0) {
      return text.slice(node.start, node.valueStart) + printed.trim() + text.slice(node.end, end);
    }
    const colon = node.markEnd === undefined ? `\n${' '.repeat(column)}:` : '';
    const gap = others.length > 0 ? blanksBefore(text, others[0].start) : '';
    const isAtLineEnd = others.length > 0 && text[others[0].start - gap.length - 1] !== '\n';
    const comment = isAtLineEnd ? gap + others.shift()?.text : '';
    const lineBreak = goesBelow && comment ? `\n${' '.repeat(column + 1)}` : '';
    const value = (lineBreak + printed).replace('\n', () => `${comment}\n`);
    return text.slice(node.start, markEnd) + colon + value + linesOf(others, ' '.repeat(column));
  }

  #print(data: unknown): string {
    // The library can align a list's dashes with its key only if the indentation is two.
    const values = data instanceof Map ? [...data.values()] : Object.values(data as object);
    const isLevel = !this.#style.indentSeq && !Array.isArray(data) && values.some(Array.isArray);
    return yamlText(data, isLevel ? { ...this.#style, indent: 2 } : this.#style);
  }

  /** Prints a list or `Map` with one member in flow style, without the brackets. */
  #printInFlow(data: unknown): string {
    return yamlText(data, { ...this.#style, collectionStyle: 'flow' })
      .trim()
      .slice(1, -1)
      .trim();
  }
}

/**
 * The data to hand to the printer for a value. Parts of `node` that are unchanged, as in an alias
 * that is written out, keep their text. A string takes the style of `like`: the value that it
 * replaces, or its neighbour in a list.
 */
function dataOf(node: YamlNode | undefined, change: ValueChange, like?: YamlNode): unknown {
  const { after } = change;
  if (change.isUnchanged && node?.portableText !== undefined)
    return new Verbatim(node.portableText);
  if (Array.isArray(after)) {
    const last = like?.items?.at(-1);
    return change.oldIndexes.map((old, i) => dataOf(node?.items?.[old], change.item(i), last));
  }
  if (isPlainObject(after)) {
    const entries = change.names.map((name): [unknown, unknown] => {
      const field = change.kind && node?.fields?.get(name);
      const model = like?.fields?.get(name);
      return [keyOf(name, field), dataOf(field, change.field(name), model)];
    });
    return new Map(entries);
  }
  if (typeof after !== 'string' || typeof like?.value !== 'string') return after;
  const { style = 'PLAIN', text = '' } = like;
  if (TIMESTAMP.test(text) && TIMESTAMP.test(after)) return new Verbatim(after);
  if (like !== node || style === 'PLAIN' || (after.includes('\n') && style.startsWith('QUOTE'))) {
    return after;
  }
  return Object.assign(new (yamlLibrary().Scalar)(after), { type: style });
}

/** A key that is copied keeps its text: to YAML 1.1, `on` and `"on"` are different keys. */
function keyOf(name: string, field: YamlNode | undefined): unknown {
  return field?.key === undefined ? name : new Verbatim(field.key);
}

/** Indents all lines but the first. */
function indented(text: string, column: number): string {
  return text.replace(/\n(?=[^\n])/g, `\n${' '.repeat(column)}`);
}
