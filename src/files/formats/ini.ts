// INI as Python's configparser writes it. No maintained package reads its multi-line values.
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { quote } from '../../errors.js';
import { cannotHold, nameOf, plainData, setField } from './plain-data.js';
import { guessBoolean, guessNumber, spellNumber } from './scalar-text.js';
import { badFile } from './text.js';

/** A section's heading, or a key with its value. */
export interface IniItem {
  name: string;
  /** The lines of the value. A heading has none. */
  lines?: string[];
  /** The item's first and last line, counted from 1. */
  line: number;
  lastLine: number;
}

/** The headings and keys of a text, in order. A line indented past its key continues the value. */
export function iniItems(text: string, path: string): IniItem[] {
  const items: IniItem[] = [];
  let [keyIndent, blanks] = [0, 0];
  for (const [index, whole] of text.split(/\r\n|\r|\n/).entries()) {
    const [content, indent, line] = [whole.trim(), whole.search(/\S/), index + 1];
    if (content === '') blanks++;
    if (content === '' || /^[;#]/.test(content)) continue;
    const last = items.at(-1);
    if (last?.lines && indent > keyIndent) {
      for (; blanks > 0; blanks--) last.lines.push('');
      last.lines.push(content);
      last.lastLine = line;
      continue;
    }
    [keyIndent, blanks] = [indent, 0];
    const heading = /^\[([^\]]+)\]\s*([;#].*)?$/s.exec(content);
    const split = content.startsWith('[') ? -1 : content.search(/[=:]/);
    if (heading) items.push({ name: heading[1].trim(), line, lastLine: line });
    else if (split > 0) {
      const lines = [content.slice(split + 1).trim()];
      items.push({ name: content.slice(0, split).trim(), lines, line, lastLine: line });
    } else {
      throw badFile({ path, line }, `${quote(content)} is neither "[section]" nor "key = value".`);
    }
  }
  return items;
}

/** Reads INI. A value is a number or a boolean if it spells one, and text if it is in quotes. */
export function parseIni(text: string, path: string): PlainObject {
  const root = {};
  let section = root;
  for (const { name, lines, line } of iniItems(text, path)) {
    if (Object.hasOwn(lines ? section : root, name)) {
      throw badFile({ path, line }, `the name ${quote(name)} is given twice. Remove one.`);
    }
    if (lines) setField(section, name, valueOf(lines));
    else setField(root, name, (section = {}));
  }
  return root;
}

function valueOf(lines: string[]): string | number | boolean {
  const text = lines.slice(lines[0] === '' ? 1 : 0).join('\n');
  // Quotes are removed only if they enclose the whole value. They stay in "a b.exe" --in "c".
  if (/^".*"$/s.test(text) && !/^"[^"]*[^"\s]"[\s,]/.test(text) && !/^"[^"]+"[\s,]+"/.test(text))
    return text.slice(1, -1);
  const bare = lines.length === 1 ? withoutComment(text) : text;
  if (bare !== text) return valueOf([bare]);
  return guessNumber(text) ?? guessBoolean(text) ?? text;
}

/**
 * A value's line without its comment. After bare text, a comment needs a tab or two spaces before it,
 * so that "Room #4" stays whole.
 */
export function withoutComment(text: string): string {
  const first = /^("[^"]*"|\S+)[ \t]+[;#]/.exec(text)?.[1] ?? '';
  if (/^".*"$/.test(first) || (guessNumber(first) ?? guessBoolean(first)) !== undefined)
    return first;
  const at = text.search(/(\t| {2})[;#]/);
  return at < 0 ? text : text.slice(0, at).trimEnd();
}

/** The lines for one key, without the last line end. `keys` is its path: any section, then the key. */
export function iniEntry(keys: string[], value: unknown, path: string): string {
  const key = keys[keys.length - 1];
  if (!/^[^[;#=:\r\n\0][^=:\r\n\0]*$/.test(key) || key !== key.trim()) {
    throw cannotHold(path, keys, 'an INI key cannot have this name. Rename it, or use .json');
  }
  if (typeof value === 'number') return `${key} = ${spellNumber(value)}`;
  if (typeof value === 'boolean') return `${key} = ${value}`;
  for (const text of typeof value === 'string' ? [value, `"${value}"`] : []) {
    const lines = text.split(/[\r\n]/).map((line) => line.trim());
    const isCut = lines.at(-1) === '' && lines.length > 1;
    if (isCut || lines.slice(1).some((line) => /^[;#]/.test(line))) continue;
    if (valueOf(lines) === value) return `${key} = ${lines.join('\n\t')}`.trimEnd();
  }
  const what =
    typeof value === 'string'
      ? 'a carriage return, or a further line that starts with a space, # or ; or ends with a space'
      : `${nameOf(value)} here, only sections of text, numbers and booleans`;
  throw cannotHold(path, keys, `INI cannot hold ${what}. Change it, or use .json`);
}

/** The line that starts a section. */
export function iniHeading(name: string, path: string): string {
  if (/^[^\]\r\n\0]+$/.test(name) && name === name.trim()) return `[${name}]`;
  throw cannotHold(path, [name], 'an INI section cannot have this name. Rename it, or use .json');
}

/** Writes an object as INI. Values outside sections come first, then the sections. */
export function stringifyIni(value: unknown, path: string): string {
  const data = plainData(value, path, 'INI', (it) => typeof it !== 'string' || it.isWellFormed());
  if (!isPlainObject(data)) {
    throw cannotHold(path, [], `INI holds an object, and this is ${nameOf(data)}. Put it in one`);
  }
  const blocks = [''];
  for (const [name, child] of Object.entries(data)) {
    if (!isPlainObject(child)) blocks[0] += `${iniEntry([name], child, path)}\n`;
    else {
      const lines = Object.entries(child).map(([key, it]) => iniEntry([name, key], it, path));
      blocks.push([iniHeading(name, path), ...lines, ''].join('\n'));
    }
  }
  return blocks.filter(Boolean).join('\n');
}
