import { iniEntry, iniHeading, iniItems, withoutComment } from '../formats/ini.js';
import { type Fields, isPlainObject } from '../formats/plain-data.js';
import { fieldOf, isSame } from './values.js';

/** Changes only the lines of an INI text whose values differ. */
export function* editIni(text: string, before: Fields, after: Fields): Generator<string> {
  const lines = text.match(/[^\n]*\n|[^\n]+/g)?.map((line) => line.replace(/\n?$/, '\n')) ?? [];
  const items = iniItems(text, '');
  const missing = (old: Fields, fresh: Fields, indent = '') =>
    Object.entries(fresh)
      .filter(([name, value]) => !isPlainObject(value) && !isLeaf(fieldOf(old, name)))
      .map(([name, value]) => entry(name, value, indent))
      .join('');
  let [old, fresh] = [before, after];
  /** The line after which the present section's new keys go, and the indentation of the item there. */
  let [end, indent] = [-1, ''];
  let top = '';
  const endSection = () => {
    if (end < 0) top = missing(old, fresh);
    else lines[end] += missing(old, fresh, indent);
  };
  for (const { name, lines: value, line, lastLine } of items) {
    const first = lines[line - 1];
    if (!value) {
      endSection();
      const section = fieldOf(after, name);
      [old, fresh] = [before[name] as Fields, isPlainObject(section) ? section : {}];
      if (fresh !== section) lines[line - 1] = '';
    }
    [end, indent] = [lastLine - 1, /^[ \t]*/.exec(first)?.[0] ?? ''];
    const wanted = fieldOf(fresh, name);
    if (!value || isSame(old[name], wanted)) continue;
    for (let i = line; i < lastLine; i++) if (!/^\s*[;#]/.test(lines[i])) lines[i] = '';
    const label = /^[^=:]*[=:][ \t]*/.exec(first)?.[0] ?? '';
    const written = isLeaf(wanted) ? entry(name, wanted, indent) : '';
    const rest = first.slice(label.length).trimEnd();
    const comment = value.length === 1 ? rest.slice(withoutComment(rest).length) : '';
    // With one space before it, a comment would become a part of a text.
    const spaced = typeof wanted === 'string' ? comment.replace(/^ (?=\S)/, '  ') : comment;
    lines[line - 1] = written
      .replace(/^[^=]*= ?/, () => label)
      .replace(/^(.*)\n$/, (_, whole: string) => `${whole}${spaced}\n`);
  }
  endSection();
  let edited = top + lines.join('');
  for (const [name, section] of Object.entries(after)) {
    if (!isPlainObject(section) || isPlainObject(fieldOf(before, name))) continue;
    edited += `${edited && '\n'}${iniHeading(name, '')}\n${missing({}, section)}`;
  }
  yield edited;
}

function isLeaf(value: unknown): boolean {
  return value !== undefined && !isPlainObject(value);
}

function entry(name: string, value: unknown, indent: string): string {
  return `${iniEntry([name], value, '').replace(/^/gm, indent)}\n`;
}
