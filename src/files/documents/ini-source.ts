// Finds where the sections, values and comments of an INI text lie.
import { type IniItem, iniItems, withoutComment } from '../formats/ini.js';
import type { Comment, DocumentSource, SourceNode } from './source.js';

export interface IniSource extends DocumentSource {
  /** The lines of the text, each with its newline. */
  lines: string[];
  items: IniItem[];
}

/** Splits the first line of an entry into the key with its `=` or `:`, the value, and the rest. */
export function partsOf(line: string): { label: string; written: string; rest: string } {
  const label = /^[^=:]*[=:][ \t]*/.exec(line)?.[0] ?? '';
  const value = line.slice(label.length).trimEnd();
  const written = withoutComment(value);
  return { label, written, rest: line.slice(label.length + written.length) };
}

export function readIniSource(text: string): IniSource {
  const lines = text.match(/[^\n]*\n/g) ?? [];
  const starts = [0];
  for (const line of lines) starts.push(starts[starts.length - 1] + line.length);
  const comments: Comment[] = [];
  const noteComment = (index: number, column: number) => {
    const rest = lines[index].slice(column).trimStart();
    const [start, found] = [starts[index + 1] - rest.length, rest.trimEnd()];
    if (/^[;#]/.test(found)) comments.push({ start, end: start + found.length, text: found });
  };
  for (const index of lines.keys()) noteComment(index, 0);

  const items = iniItems(text, '');
  const top = new Map<string, SourceNode>();
  let section = top;
  for (const { name, lines: value, line, lastLine } of items) {
    const first = lines[line - 1];
    const span = { start: starts[line - 1], end: starts[lastLine] };
    if (!value) {
      top.set(name, { ...span, fields: (section = new Map<string, SourceNode>()) });
      noteComment(line - 1, first.indexOf(']') + 1);
    } else if (value.length > 1) section.set(name, { ...span, text: value.join('\n') });
    else {
      const { written, rest } = partsOf(first);
      section.set(name, { ...span, text: written });
      noteComment(line - 1, first.length - rest.length);
    }
  }
  comments.sort((a, b) => a.start - b.start);
  return { text, root: { start: 0, end: text.length, fields: top }, comments, lines, items };
}
