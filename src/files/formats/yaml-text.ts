// Writes YAML that readers of version 1.1, such as PyYAML, and of version 1.2 read in the same way.
import type * as Yaml from 'yaml';
import { unicodeEscape } from './display.js';
import type { JsonOptions } from './json.js';
import { holdsJson, isBigNumber } from './json-text.js';
import { plainData } from './plain-data.js';
import { yamlLibrary } from './yaml.js';

/** YAML 1.1 refuses these, or takes them for line ends, unless they are escaped. */
const UNPRINTABLE = /[\x7f-\x9f\u2028\u2029\ufeff\ufffe\uffff]/g;
/** Needs double quotes: blanks at the edge of a line, or a tab, `<<` or `=`, which PyYAML misreads. */
const AWKWARD = /^(<<|=)$|^\s|[ \t]\n|\n\s*\n$|[ \t]$|^.*\t.*$/;
/** Within brackets, PyYAML ends a bare text at a question mark, and refuses one that starts with a colon. */
const AWKWARD_IN_FLOW = /[\n?]|^:/;

/** A value or key whose text is written exactly as given. */
export class Verbatim {
  readonly text: string;

  constructor(text: string) {
    this.text = text;
  }
}

const TAGS: Yaml.ScalarTag[] = [
  {
    tag: '!verbatim',
    default: true,
    identify: (value) => value instanceof Verbatim,
    resolve: String,
    stringify: ({ value }) => (value as Verbatim).text,
  },
  // YAML 1.1 takes `1e-7` for text: a number with an exponent needs a point.
  {
    tag: 'tag:yaml.org,2002:float',
    default: true,
    test: /^-?\d\.0e[-+]\d+$/,
    identify: (value) => typeof value === 'number' && /^-?\de/.test(String(value)),
    resolve: Number,
    stringify: ({ value }) => String(value).replace('e', '.0e'),
  },
];

/** YAML for plain data. */
export function stringifyYaml(value: unknown, path: string, options: JsonOptions = {}): string {
  const holds = (it: unknown) =>
    holdsJson(it) || typeof it === 'number' || isBigNumber(it, options);
  return yamlText(plainData(value, path, 'YAML', holds));
}

/** YAML for data that may also hold `Map`s, {@link Verbatim} texts and the library's scalars. */
export function yamlText(data: unknown, style: Yaml.ToStringOptions = {}): string {
  const { Document, visit } = yamlLibrary();
  const document = new Document(data, {
    aliasDuplicateObjects: false,
    compat: 'yaml-1.1',
    customTags: (tags) => [...TAGS, ...tags],
  });
  const isFlow = style.collectionStyle === 'flow';
  visit(document, {
    Scalar(_key, node) {
      const { value } = node;
      if (typeof value !== 'string') return;
      const isAwkward = AWKWARD.test(value) || (isFlow && AWKWARD_IN_FLOW.test(value));
      if (isAwkward || value.search(UNPRINTABLE) >= 0) node.type = 'QUOTE_DOUBLE';
    },
  });
  return document
    .toString({ lineWidth: 0, doubleQuotedAsJSON: true, ...style })
    .replace(UNPRINTABLE, unicodeEscape);
}
