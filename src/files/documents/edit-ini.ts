import { isPlainObject } from '../../core/codec/plain-object.js';
import { iniEntry, iniHeading } from '../formats/ini.js';
import type { ValueChange } from './change.js';
import { type IniSource, partsOf, readIniSource } from './ini-source.js';
import { indentAt, type Syntax, withLastLineEnded } from './source.js';
import { align } from './values.js';

const COMMENT_LINE = /^\s*[;#]/;

export const iniSyntax: Syntax<IniSource> = {
  read: (text) => readIniSource(withLastLineEnded(text)),

  *edit(source, change) {
    const { lines: old, items } = source;
    const lines = [...old];
    const separator = separatorOf(source);
    /** The change to the current section. Undefined if the section is removed. */
    let section: ValueChange | undefined = change;
    /** The line after which the current section's new keys go, and that line's indentation. */
    let [end, indent] = [-1, ''];
    let top = '';
    const endSection = (next = '') => {
      // A heading that is indented more than the key above it would be read as part of that key's value.
      // So new keys are indented at least as much as the next heading.
      const keys = section
        ? newEntries(section, separator, next.length > indent.length ? next : indent)
        : '';
      if (end < 0) top = keys;
      else lines[end] += keys;
    };
    for (const { name, lines: value, line, lastLine } of items) {
      const first = old[line - 1];
      const inner: ValueChange | undefined = value
        ? changeOf(section, name)
        : changeOf(change, name);
      if (!value) {
        endSection(indentAt(first, 0));
        section = inner?.kind ? inner : undefined;
        // If the section becomes a key of the same name, the heading's comment stays.
        if (!section)
          lines[line - 1] = inner ? first.slice(first.indexOf(']') + 1).trimStart() : '';
      } else if (!inner?.isUnchanged) {
        lines.fill('', line - 1, lastLine);
        if (inner) lines[line - 1] = editEntry(name, old.slice(line - 1, lastLine), inner.after);
      }
      [end, indent] = [lastLine - 1, indentAt(first, 0)];
    }
    endSection();
    let edited = top + lines.join('');
    for (const name of change.names) {
      const inner = change.field(name);
      if (!isPlainObject(inner.after) || inner.kind) continue;
      edited += `${edited && '\n'}${iniHeading(name, '')}\n${newEntries(inner, separator, '')}`;
    }
    yield edited;
  },
};

function changeOf(section: ValueChange | undefined, name: string): ValueChange | undefined {
  return section?.has(name) ? section.field(name) : undefined;
}

function isLeaf(value: unknown): boolean {
  return value !== undefined && !isPlainObject(value);
}

/** The separator between keys and values: the file's own if it uses only one, and else ` = `. */
function separatorOf({ lines, items }: IniSource): string {
  const entries = items.filter((item) => item.lines?.[0]);
  const found = new Set(entries.map(({ line }) => / ?[=:] ?/.exec(lines[line - 1])?.[0]));
  return (found.size === 1 && [...found][0]) || ' = ';
}

function newEntries(section: ValueChange, separator: string, indent: string): string {
  let text = '';
  for (const name of section.names) {
    const { before, after } = section.field(name);
    if (isLeaf(before) || !isLeaf(after)) continue;
    const [first, ...others] = valueLines(name, after);
    text += `${(indent + name + separator + first).trimEnd()}\n`;
    text += furtherLines([], others, `${indent}\t`);
  }
  return text;
}

/** A value's lines, without the key and the indentation. */
function valueLines(name: string, value: unknown): string[] {
  return iniEntry([name], value, '')
    .slice(name.length + ' = '.length)
    .split('\n\t');
}

/** The text of an entry that has a new value. */
function editEntry(name: string, old: string[], value: unknown): string {
  const [first, ...others] = old;
  const { label: key, written, rest } = partsOf(first);
  // `key =` has no space after the sign while its value is empty, so add one.
  const label = key.replace(/ [=:]$/, (sign) => (written ? sign : `${sign} `));
  const comment = others.length === 0 && /\S/.test(rest) ? rest.trimStart() : '';
  // The key becomes a section.
  if (!isLeaf(value)) return comment + others.filter((it) => COMMENT_LINE.test(it)).join('');
  const lines = valueLines(name, value);
  if (others.length === 0 && lines.length === 1) {
    const text = spelledLike(written, lines[0], value);
    // A comment would be read as part of the value if only one space preceded it, or if the value were
    // empty. So a string gets two spaces after it, and an empty value is written as `""`.
    const spaced = typeof value === 'string' ? rest.replace(/^ (?=\S)/, '  ') : rest;
    return label + (comment && text === '' ? '""' : text) + spaced;
  }
  const margin = indentAt(first, 0);
  const indent = indentAt(others.at(-1) ?? `${margin}\t`, 0);
  // A list that starts below its key stays there.
  const isBelow = others.length > 0 && written === '' && /^[^;#]/.test(lines[0]);
  const head = isBelow ? '' : (lines.shift() ?? '');
  const isSameHead = first.slice(label.length).trim() === head && !comment;
  const start = isSameHead ? first : `${(label + head).trimEnd()}\n`;
  return (comment && margin + comment) + start + furtherLines(others, lines, indent);
}

/** The continuation lines of a value. Lines that stay keep their text and the comments above them. */
function furtherLines(old: string[], wanted: string[], indent: string): string {
  const lines: { above: string; text: string }[] = [];
  let above = '';
  for (const text of old) {
    if (!COMMENT_LINE.test(text)) lines.push({ above, text });
    above = COMMENT_LINE.test(text) ? above + text : '';
  }
  const before = lines.map(({ text }) => text.trim());
  const oldIndexes = align(before, wanted);
  const staying = new Set(oldIndexes);
  const left = lines.map(({ above }, old) => (staying.has(old) ? '' : above));
  const edited = oldIndexes.map((old, i) => {
    const fresh = `${wanted[i] && indent}${wanted[i]}\n`;
    return old < 0
      ? fresh
      : lines[old].above + (before[old] === wanted[i] ? lines[old].text : fresh);
  });
  return edited.join('') + left.join('');
}

/**
 * Writes a value in the style of the old one: a quoted string stays quoted, and a boolean that replaces
 * `True` or `False` is capitalised too.
 */
function spelledLike(old: string, text: string, value: unknown): string {
  if (typeof value === 'boolean' && /^(True|False)$/.test(old)) return value ? 'True' : 'False';
  // Quotes that were needed, as in "12" to keep it from being read as a number, are not carried over.
  const isQuoted = /^"[^"]*"$/.test(old) && !valueLines('k', old.slice(1, -1))[0].startsWith('"');
  return isQuoted && text === value && !text.includes('"') ? `"${text}"` : text;
}
