// Applies the types that a shelf's layout declares to metadata whose format cannot show them. For example,
// `1.10` in INI is text if its attribute is a string, and `yes` in YAML is true if it is a boolean.
import { types } from 'node:util';
import type { PlainObject } from '../../core/codec/plain-object.js';
import { iniSyntax } from '../documents/edit-ini.js';
import type { SourceNode } from '../documents/source.js';
import { fieldOf, isSame } from '../documents/values.js';
import { cannotHold } from '../formats/plain-data.js';
import { guessBoolean, guessNumber, parseBoolean, spellNumber } from '../formats/scalar-text.js';
import { textWithLfOf } from '../formats/text.js';
import {
  type Attribute,
  dateText,
  forEachLeaf,
  fromText,
  valueAt,
  withValue,
} from './attributes.js';
import type { Layout } from './layout.js';
import { isNameLike } from './levels.js';

/** The content of a metadata file, with and without the layout's types. */
export interface MetadataValues {
  path: string;
  /** What users see: the file's values, with the types that the layout declares. */
  value: PlainObject;
  /** The values as the format alone reads them. */
  written: PlainObject;
}

export const isIni = (path: string) => /\.ini$/i.test(path);
const isYaml = (path: string) => /\.ya?ml$/i.test(path);
const isToml = (path: string) => /\.toml$/i.test(path);

/** The attributes, plus the `key` of each level, which is a string unless it is declared otherwise. */
function declaredAttributes({ attributes, levels }: Layout): [string, Attribute][] {
  const all = new Map(Object.entries(attributes));
  for (const { key } of levels) {
    const attribute: Attribute = (key && fieldOf(attributes, key)) || {};
    if (key && !attribute.values) all.set(key, { type: 'string', ...attribute });
  }
  return [...all];
}

/** Each value of a section as it is written. */
function textsIn({ fields = new Map<string, SourceNode>() }: SourceNode): PlainObject {
  return Object.fromEntries([...fields].map(([name, node]) => [name, node.text ?? textsIn(node)]));
}

/** Converts the values of an INI or YAML file to their declared types. Others stay as they were parsed. */
export function withDeclaredTypes(
  layout: Layout,
  value: PlainObject,
  path: string,
  bytes: Buffer,
): PlainObject {
  if (!isIni(path) && !isYaml(path)) return value;
  let spellings: PlainObject | undefined;
  for (const [name, attribute] of declaredAttributes(layout)) {
    const found = valueAt(value, name);
    if (!isNameLike(found) || !(attribute.type ?? attribute.values)) continue;
    if (isIni(path)) {
      // A string keeps its spelling in the file: 1.10 is not 1.1.
      spellings ??= textsIn(iniSyntax.read(textWithLfOf(bytes, path), {}).root);
      const spelling = typeof found === 'string' ? found : String(valueAt(spellings, name)).trim();
      const isText = attribute.type === 'string' || attribute.values?.includes(spelling);
      value = withValue(value, name, fromText(isText ? spelling : String(found), attribute));
    } else if (attribute.type === 'boolean' && typeof found === 'string') {
      // R writes its booleans as yes and no.
      value = withValue(value, name, fromText(found, attribute));
    } else if (attribute.type === 'boolean' && typeof found === 'number') {
      value = withValue(value, name, parseBoolean(String(found)) ?? found);
    }
  }
  return value;
}

/** What to write in place of `old`, so that {@link withDeclaredTypes} gives `value`. */
export function toWrittenValues(
  layout: Layout,
  value: PlainObject,
  old: MetadataValues,
): PlainObject {
  const { path } = old;
  for (const [name, attribute] of declaredAttributes(layout)) {
    const [wanted, written] = [valueAt(value, name), valueAt(old.written, name)];
    let stored = wanted;
    if (Object.is(wanted, valueAt(old.value, name))) stored = written;
    else if (isIni(path) && !types.isDate(wanted))
      stored = unquotedInIni(wanted, attribute, written);
    else if (attribute.type === 'date' && !isToml(path)) stored = dateText(wanted) ?? wanted;
    if (!Object.is(stored, wanted)) value = withValue(value, name, stored);
  }
  forEachLeaf(value, (name, leaf) => {
    if (isToml(path) || !dateText(leaf) || isSame(leaf, valueAt(old.value, name))) return;
    const cure =
      "Give it as text, or give the layout an attribute of this name and the type 'date'";
    throw cannotHold(path, [name], `this file cannot hold a Date. ${cure}`);
  });
  return value;
}

/**
 * The value to give the INI writer so that declared text such as `'12'` gets no quotes. The layout
 * already says that it is text, and other programs would read the quotes as part of it.
 */
function unquotedInIni(wanted: unknown, { type, values }: Attribute, written: unknown): unknown {
  if (typeof wanted === 'bigint' && type === 'number') return String(wanted);
  if (typeof wanted !== 'string') return wanted;
  if (type !== 'string' && type !== 'date' && !values?.includes(wanted)) return wanted;
  const value = guessNumber(wanted) ?? guessBoolean(wanted) ?? wanted;
  const spelling = typeof value === 'number' ? spellNumber(value) : String(value);
  // If the file has `1.10` and the new text is '1.1', the editor would see the number 1.1 both times and
  // change nothing. So in that case the value stays a string.
  return spelling === wanted && !Object.is(value, written) ? value : wanted;
}
