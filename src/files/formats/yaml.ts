import type * as Yaml from 'yaml';
import { MAX_DEPTH } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { PerdureError, quote } from '../../errors.js';
import { loadPackage } from '../../storage/disk/packages.js';
import { type JsonOptions, losesDigits, numberFrom } from './json.js';
import { setField, tooDeep } from './plain-data.js';
import { badFile, lineAt } from './text.js';

/** How many values aliases may add to a file, beyond one for each of its characters. */
const MAX_ALIASED_VALUES = 100_000;

let loaded: typeof Yaml | undefined;
export const yamlLibrary = () => (loaded ??= loadPackage('yaml'));

/** Reads one YAML document. An alias becomes a copy, and a file without content is `null`. */
export function parseYaml(text: string, path: string, options: JsonOptions = {}): unknown {
  const { contents } = compose(tokensOf(text, path), text, path);
  return new YamlReader(text, path, options).value(contents, 0);
}

/** The library's view of a valid text, for editing it. */
export interface YamlTree {
  tokens: Yaml.CST.Token[];
  contents: Yaml.Node | null;
  /** The value that each node is parsed to. */
  values: Map<unknown, unknown>;
}

export function yamlTree(text: string, options: JsonOptions): YamlTree {
  const [tokens, values] = [[...tokensOf(text, '')], new Map<unknown, unknown>()];
  const { contents } = compose(tokens, text, '', true);
  new YamlReader(text, '', options, values).value(contents, 0);
  return { tokens, contents, values };
}

function compose(
  tokens: Iterable<Yaml.CST.Token>,
  text: string,
  path: string,
  keepSourceTokens = false,
): Yaml.Document {
  const { Composer } = yamlLibrary();
  // The library's own check for repeated keys takes quadratic time.
  const composer = new Composer({
    merge: true,
    uniqueKeys: false,
    logLevel: 'error',
    keepSourceTokens,
  });
  const [document, second] = composer.compose(tokens, true, text.length);
  if (second) {
    const line = lineAt(text, second.range[0]);
    throw badFile({ path, line }, 'a second document starts. Keep one in each file.');
  }
  const tagWarnings = document.warnings.filter(({ code }) => code === 'TAG_RESOLVE_FAILED');
  const fault = [...document.errors, ...tagWarnings].at(0);
  if (fault) throw badFile({ path, line: lineAt(text, fault.pos[0]) }, `${fault.message}.`);
  return document;
}

/** Throws as soon as nesting passes the limit. The library would overflow the stack, and can crash. */
function* tokensOf(text: string, path: string): Generator<Yaml.CST.Token> {
  const { Lexer, Parser } = yamlLibrary();
  const parser = new Parser();
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    // The document and the scalar being read are on the stack too.
    if (parser.stack.length > MAX_DEPTH + 2)
      throw tooDeep(`${path}, line ${lineAt(text, parser.offset)}`);
  }
  yield* parser.end();
}

class YamlReader {
  readonly #yaml = yamlLibrary();
  readonly #text: string;
  readonly #path: string;
  readonly #options: JsonOptions;
  /** The value of each anchor that is complete. */
  readonly #anchors = new Map<string, unknown>();
  /** If given, this map is filled with the value of every node. */
  readonly #values: Map<unknown, unknown> | undefined;
  /** How many more values aliases may add. */
  #budget: number;

  constructor(text: string, path: string, options: JsonOptions, values?: Map<unknown, unknown>) {
    this.#values = values;
    this.#text = text;
    this.#path = path;
    this.#options = options;
    this.#budget = MAX_ALIASED_VALUES + text.length;
  }

  value(node: unknown, depth: number): unknown {
    const value = this.#read(node, depth);
    this.#values?.set(node, value);
    return value;
  }

  #read(node: unknown, depth: number): unknown {
    const yaml = this.#yaml;
    if (yaml.isPair(node)) return this.#fields([node], depth);
    if (!yaml.isNode(node)) return null;
    if (yaml.isAlias(node)) {
      if (this.#anchors.has(node.source)) {
        return this.#copy(this.#anchors.get(node.source), node, depth);
      }
      this.#fail(node, `the alias *${node.source} does not follow a whole value of that name.`);
    }
    if (yaml.isCollection(node) && depth >= MAX_DEPTH) throw tooDeep(this.#where(node));
    if (node.anchor) this.#anchors.delete(node.anchor);
    let value: unknown;
    if (yaml.isScalar(node)) value = this.#scalar(node);
    else if (yaml.isMap(node)) value = this.#fields(node.items, depth);
    else value = node.items.map((item) => this.value(item, depth + 1));
    if (node.anchor) this.#anchors.set(node.anchor, value);
    return value;
  }

  #scalar(node: Yaml.Scalar): unknown {
    const { value, source = '' } = node;
    if (typeof value === 'symbol') return source;
    if (typeof value !== 'number') return value;
    let literal = source.replace(/^\+|_/g, '');
    if (/^0[box]/.test(literal)) literal = String(BigInt(literal));
    else if (node.format === 'OCT' || !/^-?\.?\d[\d.]*(e[-+]?\d+)?$/i.test(literal)) return value;
    const number = numberFrom(literal, value, this.#options);
    return number ?? this.#fail(node, losesDigits(literal, this.#options));
  }

  #fields(pairs: Yaml.Pair[], depth: number): PlainObject {
    const fields = {};
    const given = new Set<string>();
    for (const { key, value: node } of pairs) {
      const isMerge = this.#yaml.isScalar(key) && typeof key.value === 'symbol';
      const [name, value] = [this.value(key, depth + 1), this.value(node, depth + 1)];
      if (typeof name === 'object' && name !== null) {
        this.#fail(key, 'a key is not text or a number. If it is meant as text, quote it.');
      }
      if (isMerge) this.#merge(fields, value, key);
      else if (given.has(String(name))) {
        this.#fail(key, `the key ${quote(name)} is given twice. Remove one.`);
      } else {
        given.add(String(name));
        setField(fields, String(name), value);
      }
    }
    return fields;
  }

  #merge(fields: PlainObject, sources: unknown, node: unknown): void {
    for (const source of [sources].flat()) {
      if (!isPlainObject(source)) this.#fail(node, '<< merges only mappings.');
      for (const [key, value] of Object.entries(source)) {
        if (!Object.hasOwn(fields, key)) setField(fields, key, value);
      }
    }
  }

  #copy(value: unknown, alias: Yaml.Alias, depth: number): unknown {
    // A long string counts for more: its copies share memory here, but not once they are saved.
    this.#budget -= typeof value === 'string' ? 1 + (value.length >> 10) : 1;
    if (this.#budget < 0) {
      throw new PerdureError(
        'PERDURE_LIMIT',
        `${this.#where(alias)}: aliases add more than ${MAX_ALIASED_VALUES} values. Use fewer aliases of aliases.`,
      );
    }
    if (!Array.isArray(value) && !isPlainObject(value)) return value;
    if (depth >= MAX_DEPTH) throw tooDeep(this.#where(alias));
    const copy = (child: unknown) => this.#copy(child, alias, depth + 1);
    if (Array.isArray(value)) return value.map(copy);
    return Object.fromEntries(Object.entries(value).map(([key, child]) => [key, copy(child)]));
  }

  #line(node: unknown): number {
    return lineAt(this.#text, (this.#yaml.isNode(node) && node.range?.[0]) || 0);
  }

  #where(node: unknown): string {
    return `${this.#path}, line ${this.#line(node)}`;
  }

  #fail(node: unknown, problem: string): never {
    throw badFile({ path: this.#path, line: this.#line(node) }, problem);
  }
}
