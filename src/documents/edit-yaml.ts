import type * as Yaml from 'yaml';
import { loadPackage } from '../disk/packages.js';
import { type Fields, isPlainObject } from '../formats/plain-data.js';
import { stringifyYaml } from '../formats/yaml.js';
import { align, isSame } from './values.js';

const COMMENT = /[ \t]+#.*$/;

let yaml: typeof Yaml;

/**
 * Edited forms of a YAML text, the most faithful first. The library keeps comments but lays the whole
 * text out anew, so it prints only the parts that changed, unless anchors tie those to others.
 */
export function* editYaml(text: string, before: Fields, after: Fields): Generator<string> {
  yaml ??= loadPackage('yaml');
  const ended = text === '' || text.endsWith('\n') ? text : `${text}\n`;
  const edited = new YamlEditor(ended).edit(before, after);
  if (ended !== text) yield edited.slice(0, -1);
  yield edited;
  for (const expandsAliases of [false, true]) {
    const document = parse(ended);
    if (expandsAliases) {
      yaml.visit(document, { Alias: (_key, alias) => nodeOf(alias.toJS(document)) });
    }
    document.contents = updated(document.contents, before, after);
    if (!hasLooseAlias(document)) yield document.toString(styleOf(ended));
  }
}

/** A value that was replaced has taken its anchor along. */
function hasLooseAlias(document: Yaml.Document): boolean {
  let isLoose = false;
  yaml.visit(document, { Alias: (_key, alias) => void (isLoose ||= !alias.resolve(document)) });
  return isLoose;
}

function parse(text: string): Yaml.Document {
  return yaml.parseDocument(text, { merge: true, logLevel: 'silent' });
}

function nodeOf(value: unknown): Yaml.Node {
  return parse(stringifyYaml(value, '')).contents as Yaml.Node;
}

function styleOf(text: string): Yaml.ToStringOptions {
  return {
    lineWidth: 0,
    doubleQuotedAsJSON: true,
    indent: /^[^\s#-].*:\n( +)[^\s-]/m.exec(text)?.[1].length ?? 2,
    indentSeq: !/^( *)[^\s#-].*:\n\1- /m.test(text),
    flowCollectionPadding: /: [[{] \S/.test(text),
  };
}

function nameOf({ key }: Yaml.Pair): string {
  return yaml.isScalar(key) ? String(key.value) : String(key);
}

/** The node for `after`: the old one, changed in place, wherever its kind allows. */
function updated(node: unknown, before: unknown, after: unknown): Yaml.Node {
  if (yaml.isNode(node) && isSame(before, after)) return node;
  if (yaml.isSeq(node) && Array.isArray(before) && Array.isArray(after)) {
    const { items } = node;
    node.items = align(before, after, { byPlace: true }).map((old, i) =>
      updated(items[old], before[old], after[i]),
    );
    return node;
  }
  if (yaml.isMap(node) && isPlainObject(before) && isPlainObject(after)) {
    const isGone = (name: string) => Object.hasOwn(before, name) && !Object.hasOwn(after, name);
    node.items = node.items.filter((pair) => !isGone(nameOf(pair)));
    const pairs = new Map(node.items.map((pair) => [nameOf(pair), pair]));
    for (const name of changedNames(before, after)) {
      const pair = pairs.get(name);
      if (pair) pair.value = updated(pair.value, before[name], after[name]);
      else node.items.push(new yaml.Pair(nodeOf(name), nodeOf(after[name])));
    }
    return node;
  }
  const fresh = nodeOf(after);
  if (!yaml.isNode(node)) return fresh;
  const isText = typeof before === 'string' && typeof after === 'string';
  if (isText && yaml.isScalar(node) && yaml.isScalar(fresh) && node.type !== 'PLAIN') {
    // What had to be quoted cannot always be a block.
    if (fresh.type !== 'QUOTE_DOUBLE' || !/^\s|\s$|\n|[^ -~]/.test(after)) fresh.type = node.type;
  }
  const { comment, commentBefore, spaceBefore } = node;
  return Object.assign(fresh, { comment, commentBefore, spaceBefore });
}

function changedNames(before: Fields, after: Fields): string[] {
  const isKept = (name: string) => Object.hasOwn(before, name) && isSame(before[name], after[name]);
  return Object.keys(after).filter((name) => !isKept(name));
}

/** Works on whole lines. Each method gives the new text for a stretch of the old. */
class YamlEditor {
  readonly #text: string;
  readonly #style: Yaml.ToStringOptions;

  constructor(text: string) {
    this.#text = text;
    this.#style = styleOf(text);
  }

  edit(before: Fields, after: Fields): string {
    const text = this.#text;
    const root = parse(text).contents;
    if (!yaml.isMap(root)) return text + this.#print(nodeOf(after));
    const start = startOf(root);
    if (root.flow && root.items.length > 0) {
      const body = this.#print(bare(updated(root, before, after))).trimEnd();
      return text.slice(0, start) + body + text.slice(endOf(root));
    }
    const end = this.#lineEnd(endOf(root));
    const body = root.flow ? this.#print(nodeOf(after)) : this.#map(start, root, before, after);
    const braces = !root.flow && Object.keys(after).length === 0 ? '{}\n' : '';
    return text.slice(0, start) + (body ?? '') + braces + text.slice(end);
  }

  /** From `start`, just after a colon or dash, to the end of the value's last line. */
  #value(start: number, node: unknown, before: unknown, after: unknown): string {
    const text = this.#text;
    const end = this.#valueEnd(start, node);
    if (isSame(before, after)) return text.slice(start, end);
    const isBlock = yaml.isCollection(node) && !node.flow;
    if (isBlock && Object.keys(Object(after) as object).length > 0) {
      const edited =
        yaml.isMap(node) && isPlainObject(before) && isPlainObject(after)
          ? this.#map(start, node, before, after)
          : yaml.isSeq(node) && Array.isArray(before) && Array.isArray(after)
            ? this.#list(start, node, before, after)
            : undefined;
      if (edited !== undefined) return edited;
    }
    const hasHeader = isBlock || (yaml.isScalar(node) && node.type?.startsWith('BLOCK'));
    const from = hasHeader || !yaml.isNode(node) || isEmpty(node) ? start : endOf(node);
    const restOfLine = text.slice(from, this.#lineEnd(from) - 1);
    const comment = isBlock && !/^\s*#/.test(restOfLine) ? '' : COMMENT.exec(restOfLine)?.[0];
    const isEmptyFlow = yaml.isCollection(node) && node.items.length === 0;
    const fresh = bare(updated(isEmptyFlow ? undefined : node, before, after));
    const isItem = text[start - 1] === '-';
    const holder = isItem ? new yaml.YAMLSeq() : new yaml.YAMLMap();
    if (yaml.isSeq(holder)) holder.add(fresh);
    else holder.set('k', fresh);
    const printed = indented(this.#print(holder), this.#columnOfOwner(start, isItem));
    const gap = isItem ? undefined : /^ +(?=[^\s#])/.exec(text.slice(start, end))?.[0];
    return printed
      .slice(isItem ? 1 : 2)
      .replace(/^ /, gap ?? ' ')
      .replace('\n', () => `${comment ?? ''}\n`);
  }

  /** Undefined if the key that shares a dash's line has to go. */
  #map(start: number, map: Yaml.YAMLMap, before: Fields, after: Fields): string | undefined {
    const text = this.#text;
    const added = new Set(changedNames(before, after));
    let [result, at] = ['', start];
    for (const pair of map.items) {
      const name = nameOf(pair);
      const key = pair.key as Yaml.Node;
      const colon = text.indexOf(':', endOf(key)) + 1;
      const end = this.#valueEnd(colon, pair.value);
      added.delete(name);
      if (!Object.hasOwn(before, name)) result += text.slice(at, end);
      else if (Object.hasOwn(after, name)) {
        result += text.slice(at, colon) + this.#value(colon, pair.value, before[name], after[name]);
      } else {
        const line = this.#lineStart(startOf(key));
        if (line < at) return undefined;
        result += text.slice(at, line);
      }
      at = end;
    }
    if (added.size === 0) return result;
    const column = this.#column(startOf(map.items[0].key as Yaml.Node));
    const fresh = Object.fromEntries([...added].map((name) => [name, after[name]]));
    return result + ' '.repeat(column) + indented(this.#print(nodeOf(fresh)), column);
  }

  /** The comments above an item go with it. Those of one that is removed stay for the next. */
  #list(start: number, list: Yaml.YAMLSeq, before: unknown[], after: unknown[]) {
    const text = this.#text;
    const column = this.#column(startOf(list));
    const first = this.#lineStart(startOf(list));
    if (first < start) return undefined;
    const from = align(before, after, { byPlace: true });
    const kept = new Set(from);
    const dashes = /^ *-/gm;
    let [above, at] = ['', first];
    const items = list.items.map((node, old) => {
      dashes.lastIndex = at;
      const line = dashes.exec(text)?.index ?? at;
      const item = { node, dash: line + column + 1, above: above + text.slice(at, line) };
      above = kept.has(old) ? '' : item.above;
      at = this.#valueEnd(item.dash, node);
      return item;
    });
    const margin = ' '.repeat(column);
    const lines = from.map((old, i) => {
      if (old < 0) return margin + indented(this.#print(nodeOf([after[i]])), column);
      const { node, dash, above } = items[old];
      return `${above}${margin}-${this.#value(dash, node, before[old], after[i])}`;
    });
    return text.slice(start, first) + lines.join('') + above;
  }

  #print(node: Yaml.Node): string {
    const document = new yaml.Document(undefined, { compat: 'yaml-1.1' });
    document.contents = node;
    // The library can put a list level with its key only at an indentation of two.
    const hasList = yaml.isMap(node) && node.items.some(({ value }) => yaml.isSeq(value));
    const isLevel = hasList && !this.#style.indentSeq;
    return document.toString(isLevel ? { ...this.#style, indent: 2 } : this.#style);
  }

  #valueEnd(start: number, node: unknown): number {
    return this.#lineEnd(yaml.isNode(node) && !isEmpty(node) ? endOf(node) : start);
  }

  /** The column of the dash, or of the key, that ends at an offset. */
  #columnOfOwner(offset: number, isItem: boolean): number {
    if (isItem) return this.#column(offset - 1);
    return /^ *(- +)*/.exec(this.#text.slice(this.#lineStart(offset), offset))?.[0].length ?? 0;
  }

  #column(offset: number): number {
    return offset - this.#lineStart(offset);
  }

  #lineStart(offset: number): number {
    return offset === 0 ? 0 : this.#text.lastIndexOf('\n', offset - 1) + 1;
  }

  #lineEnd(offset: number): number {
    return this.#text.indexOf('\n', offset - 1) + 1;
  }
}

function startOf(node: Yaml.Node): number {
  return node.range?.[0] ?? 0;
}

/** Where the content ends. The range of a block also covers the comments after it. */
function endOf(node: Yaml.Node): number {
  const last: unknown = yaml.isCollection(node) && !node.flow ? node.items.at(-1) : undefined;
  const inner = yaml.isPair(last) ? (last.value ?? last.key) : last;
  return yaml.isNode(inner) ? endOf(inner) : (node.range?.[1] ?? 0);
}

function isEmpty(node: Yaml.Node): boolean {
  return startOf(node) === endOf(node);
}

/** Without the comments around it, which stay where they are in the text. */
function bare(node: Yaml.Node): Yaml.Node {
  return Object.assign(node, { comment: null, commentBefore: null, spaceBefore: false });
}

/** Indents all lines but the first. */
function indented(text: string, column: number): string {
  return text.replace(/\n(?=[^\n])/g, `\n${' '.repeat(column)}`);
}
