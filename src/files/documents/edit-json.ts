import type { Node } from 'jsonc-parser';
import { jsonTree } from '../formats/json.js';
import { jsonText } from '../formats/json-text.js';
import { Brackets, type BracketStyle, type EditedMember } from './brackets.js';
import type { ValueChange } from './change.js';
import {
  type Comments,
  commentsIn,
  type DocumentSource,
  indentAt,
  type SourceNode,
  type Syntax,
} from './source.js';

const STRING_OR_COMMENT = /"[^"\\]*(?:\\.[^"\\]*)*"|(\/\/.*|\/\*[^]*?\*\/)/g;

interface JsonNode extends SourceNode {
  /** Where the value starts, after any key. */
  valueStart: number;
  fields?: Map<string, JsonNode>;
  items?: JsonNode[];
}

interface JsonSource extends DocumentSource {
  root: JsonNode;
}

/** JSON, with comments and trailing commas. */
export const jsonSyntax: Syntax<JsonSource> = {
  read(text) {
    const nodeOf = ({ type, offset, length, children = [] }: Node, start = offset): JsonNode => {
      const end = offset + length;
      const node: JsonNode = { start, end, valueStart: offset };
      if (type === 'array') node.items = children.map((child) => nodeOf(child));
      else if (type === 'object') node.fields = new Map(children.map(fieldOf));
      else node.text = text.slice(offset, end);
      if (node.text === undefined) node.brackets = { start: offset, end };
      return node;
    };
    const fieldOf = ({ children: [key, value] = [] }: Node): [string, JsonNode] => [
      key.value as string,
      nodeOf(value, key.offset),
    ];
    return { text, root: nodeOf(jsonTree(text)), comments: commentsIn(text, STRING_OR_COMMENT) };
  },

  *edit({ text, root }, change, kept) {
    const edited = new JsonEditor(text, kept).member(root, change);
    yield text.slice(0, root.start) + edited + text.slice(root.end);
  },
};

class JsonEditor {
  readonly #text: string;
  readonly #kept: Comments;
  /** `step` is empty for a document on one line. `space` is used after colons as well as commas. */
  readonly #style: BracketStyle;

  constructor(text: string, kept: Comments) {
    this.#text = text;
    this.#kept = kept;
    const isCompact = !text.trim().includes('\n') && text.includes('"');
    this.#style = {
      space: /":\S/.test(text) && !text.includes('": ') ? '' : ' ',
      step: isCompact ? '' : (/^[ \t]+(?=")/m.exec(text)?.[0] ?? '  '),
    };
  }

  member(node: JsonNode, change: ValueChange): string {
    const text = this.#text;
    if (change.isUnchanged) return text.slice(node.start, node.end);
    const label = text.slice(node.start, node.valueStart);
    if (!change.kind || !node.brackets) {
      const between = this.#style.step ? `\n${indentAt(text, node.valueStart)}` : '';
      return label + this.#write(change.after, between);
    }
    const children = node.items ?? [...(node.fields?.values() ?? [])];
    const brackets = new Brackets(text, node.brackets, children, this.#style);
    const write = ({ after }: ValueChange) => this.#write(after, brackets.between);
    const edit = (old: number, inner: ValueChange, label = ''): EditedMember => ({
      old,
      text: old < 0 ? label + write(inner) : this.member(children[old], inner),
    });
    if (!node.fields) {
      const items = change.oldIndexes.map((old, i) => edit(old, change.item(i)));
      return label + brackets.fill(items, this.#kept);
    }
    const places = new Map([...node.fields.keys()].map((name, old) => [name, old]));
    const fields = [...new Set([...places.keys(), ...change.names])]
      .filter((name) => change.has(name))
      .map((name) => {
        const key = `${JSON.stringify(name)}:${this.#style.space}`;
        return edit(places.get(name) ?? -1, change.field(name), key);
      });
    return label + brackets.fill(fields, this.#kept);
  }

  /** Prints a value on several lines if `between` is a line break with indentation, and else on one. */
  #write(value: unknown, between: string): string {
    if (!between.startsWith('\n')) return jsonText(value);
    return jsonText(value, this.#style.step).replaceAll('\n', between);
  }
}
