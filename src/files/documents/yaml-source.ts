// Finds where the keys, values, anchors and comments of a YAML text lie.
import type * as Yaml from 'yaml';
import type { JsonOptions } from '../formats/json.js';
import { yamlLibrary, yamlTree } from '../formats/yaml.js';
import { type Comment, type DocumentSource, type SourceNode, withLastLineEnded } from './source.js';

/** An unquoted scalar that matches this would mean something else within brackets. */
const NOT_PORTABLE = /[,?[\]{}]|^:|^$/;

export interface YamlNode extends SourceNode {
  value: unknown;
  /** The offset after the colon or dash, if there is one. */
  markEnd?: number;
  /** Where the value starts, with its anchor and tag. */
  valueStart: number;
  /** The style of a scalar. Undefined for a list, an object or an alias. */
  style?: Yaml.Scalar.Type;
  /** The elements or keys in text order. Includes merge keys, but not the keys that they bring in. */
  members?: YamlNode[];
  /** Whether the members stand on lines of their own, with dashes or by indentation. */
  isBlock?: boolean;
  fields?: Map<string, YamlNode>;
  items?: YamlNode[];
  /** The key, unless this is an element or a merge. */
  name?: string;
  keyNode?: YamlNode;
  anchor?: string;
  /** What an alias refers to. */
  target?: YamlNode;
  /** Whether the node, its key or anything in it has an anchor or is an alias. */
  isLinked: boolean;
}

export interface YamlSource extends DocumentSource {
  root: YamlNode;
}

type Tokens = Yaml.CST.SourceToken[];

export function readYamlSource(given: string, options: JsonOptions): YamlSource {
  const text = withLastLineEnded(given);
  const { tokens, contents, values } = yamlTree(text, options);
  const document = tokens.find((token) => token.type === 'document');
  const root = new YamlSourceReader(text, values).node(
    contents,
    document?.start ?? [],
    text.length,
  );
  // A file without content stands for an empty object. If it says `null`, an edit need not keep that text.
  root.text = undefined;
  const comments = commentsOf(tokens, []).sort((a, b) => a.start - b.start);
  const block = lastBlockText(root);
  const isUnended =
    text !== given && block?.end === text.length && !/^[|>]\d?-/.test(block.text ?? '');
  return { text, root, comments, unendedBlock: isUnended ? block.text : undefined };
}

/** The block scalar (`|` or `>`) with which a value ends, if any. */
export function lastBlockText(node: YamlNode): YamlNode | undefined {
  if (node.isBlock && node.members) return lastBlockText(node.members[node.members.length - 1]);
  return node.style?.startsWith('BLOCK') ? node : undefined;
}

function commentsOf(token: unknown, found: Comment[]): Comment[] {
  if (typeof token !== 'object' || token === null) return found;
  const { type, offset: start, source: text } = token as Yaml.CST.SourceToken;
  if (type === 'comment') found.push({ start, end: start + text.length, text });
  for (const inner of Object.values(token)) commentsOf(inner, found);
  return found;
}

const find = (tokens: Tokens, ...types: string[]) => tokens.find((it) => types.includes(it.type));

class YamlSourceReader {
  readonly #yaml = yamlLibrary();
  readonly #text: string;
  readonly #values: Map<unknown, unknown>;
  readonly #anchors = new Map<string, YamlNode>();

  constructor(text: string, values: Map<unknown, unknown>) {
    this.#text = text;
    this.#values = values;
  }

  /** `before` are the tokens before the value. `at` is its offset if the value has no text. */
  node(given: unknown, before: Tokens, at: number): YamlNode {
    const yaml = this.#yaml;
    const parsed = yaml.isNode(given) ? given : undefined;
    const properties = before.filter(({ type }) => type === 'anchor' || type === 'tag');
    const last = properties.at(-1);
    let [start, end] = parsed?.range ?? [at, at];
    if (start === end) start = end = last ? last.offset + last.source.length : at;
    const valueStart = properties.at(0)?.offset ?? start;
    const anchor = find(properties, 'anchor')?.source.slice(1);
    const value = this.#values.get(given) ?? null;
    const node: YamlNode = {
      start: valueStart,
      end,
      valueStart,
      value,
      anchor,
      isLinked: !!anchor,
    };
    if (yaml.isAlias(parsed)) {
      const target = this.#anchors.get(parsed.source) as YamlNode;
      const { text, portableText, fields, items } = target;
      return { ...node, text, portableText, fields, items, target, isCopy: true, isLinked: true };
    }
    if (yaml.isMap(parsed)) this.#addFields(node, parsed);
    else if (yaml.isSeq(parsed) && !parsed.items.some(yaml.isPair)) this.#addItems(node, parsed);
    else {
      // A scalar, or a list of pairs (`!!omap`). Such a list is treated as a scalar,
      // and never edited in part.
      const written = this.#text.slice(start, end);
      const tag = find(properties, 'tag')?.source;
      node.text = tag ? `${tag} ${written}` : written;
      node.style = yaml.isScalar(parsed) ? parsed.type : undefined;
      const isBound = node.style?.startsWith('QUOTE') ? false : NOT_PORTABLE.test(written);
      if (!isBound && !written.includes('\n')) node.portableText = node.text;
    }
    if (node.members) {
      const type = parsed?.srcToken?.type;
      node.isBlock = type === 'block-map' || type === 'block-seq';
      if (type === 'flow-collection') node.brackets = { start, end };
      // The parser's range for a block also covers the comments after it, so end at the last member.
      else node.end = node.members[node.members.length - 1].end;
      node.isLinked ||= node.members.some(({ isLinked }) => isLinked);
    }
    if (anchor) this.#anchors.set(anchor, node);
    return node;
  }

  #addItems(node: YamlNode, list: Yaml.YAMLSeq): void {
    const token = list.srcToken as Yaml.CST.BlockSequence | Yaml.CST.FlowCollection;
    node.items = node.members = list.items.map((parsed, index) => {
      const { start } = token.items[index];
      const dash = find(start, 'seq-item-ind')?.offset;
      if (dash !== undefined) {
        return Object.assign(this.node(parsed, start, dash + 1), {
          start: dash,
          markEnd: dash + 1,
        });
      }
      // In `[&x a: 1]` the anchor is the key's.
      const isPair = this.#yaml.isMap(parsed) && !parsed.srcToken;
      const item = this.node(parsed, isPair ? [] : start, 0);
      if (isPair && item.members) item.start = item.valueStart = item.members[0].start;
      return item;
    });
  }

  #addFields(node: YamlNode, map: Yaml.YAMLMap): void {
    const members = map.items.map((pair) => this.#pair(pair));
    const fields = new Map<string, YamlNode>();
    for (const member of members) if (member.name !== undefined) fields.set(member.name, member);
    const merged = members.flatMap((it) => (it.name === undefined ? (it.items ?? [it]) : []));
    for (const [name, field] of merged.flatMap(({ fields }) => [...(fields ?? [])])) {
      // A merged field's comments belong to the anchor, so it gets no span here.
      if (!fields.has(name)) fields.set(name, { ...field, start: -1, end: -1, isCopy: true });
    }
    Object.assign(node, { members, fields });
  }

  #pair({ key, value, srcToken }: Yaml.Pair): YamlNode {
    const { start = [], sep = [] } = srcToken ?? {};
    const colon = find(sep, 'map-value-ind')?.offset;
    const question = find(start, 'explicit-key-ind')?.offset;
    const keyNode = this.node(key, start, question === undefined ? (colon ?? 0) : question + 1);
    const markEnd = colon === undefined ? undefined : colon + 1;
    const node = this.node(value, sep, markEnd ?? keyNode.end);
    const isMerge = this.#yaml.isScalar(key) && typeof key.value === 'symbol';
    return Object.assign(node, {
      start: question ?? keyNode.start,
      markEnd,
      keyNode,
      key: keyNode.portableText,
      name: isMerge ? undefined : String(keyNode.value),
      isLinked: node.isLinked || keyNode.isLinked,
    });
  }
}
