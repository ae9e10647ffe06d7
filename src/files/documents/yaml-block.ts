// The lines of a YAML list or object whose members stand below each other.
import type { EditedMember } from './brackets.js';
import { type Comments, lineEnd, lineStart } from './source.js';
import { lastBlockText, type YamlNode } from './yaml-source.js';

const COMMENT_LINE = /( +)#.*\n/y;
const MARKED = /\0(\d+)(\+?)\0((?:[ \t]*\n)*)((?: *(?:#.*)?\n)*)/g;
const EMPTY_LINES = /^(?:[ \t]*\n)*/;

/**
 * The text from `start` to {@link blockEnd}, with these members. The comments above a member go with
 * it, and those of one that is removed stay for the next. Empty lines between members stay in place.
 */
export function fillBlock(
  text: string,
  node: YamlNode,
  start: number,
  members: EditedMember[],
  kept: Comments,
): string {
  const { members: old = [] } = node;
  const margin = ' '.repeat(columnAt(text, old[0].start));
  const first = lineStart(text, old[0].start);
  // The first member can share its line with a dash.
  const hasOwnLine = first >= start && text.slice(first, old[0].start) === margin;
  let top = hasOwnLine ? first : old[0].start;
  // What stands above an object's first key is more likely about the whole object.
  while (hasOwnLine && node.items && text.startsWith(`${margin}#`, lineStart(text, top - 1))) {
    top = lineStart(text, top - 1);
  }
  const staying = new Set(members.map(({ old }) => old));
  const gaps: string[] = [];
  const above = new Map<number, string>();
  let [waiting, at] = ['', top];
  for (const [index, member] of old.entries()) {
    waiting += text.slice(at, lineStart(text, member.start));
    at = memberEnd(text, member);
    if (staying.has(index)) {
      const gap = EMPTY_LINES.exec(waiting)?.[0] ?? '';
      gaps.push(gap);
      above.set(index, waiting.slice(gap.length));
      waiting = '';
    } else {
      const end = lineEnd(text, member.end);
      waiting += linesOf(kept.within(member.start, end), margin) + text.slice(end, at);
    }
  }
  let count = 0;
  const lines = members.map(
    ({ old, text }) => (old < 0 ? '' : gaps[count++] + above.get(old)) + margin + text,
  );
  const body = lines.join('') + waiting;
  return text.slice(start, top) + (hasOwnLine ? body : body.trimStart());
}

/** The end of a member's last line, and of the comments just below it that are indented more. */
export function memberEnd(text: string, member: YamlNode): number {
  const column = columnAt(text, member.start);
  let end = (COMMENT_LINE.lastIndex = lineEnd(text, member.end));
  while ((COMMENT_LINE.exec(text)?.[1].length ?? 0) > column) end = COMMENT_LINE.lastIndex;
  return end;
}

/** What is put after a member for {@link withBlockTextsEnded}, if a text in block style is its end. */
export function blockTextMark(text: string, member: YamlNode): string {
  const block = lastBlockText(member);
  if (!block || memberEnd(text, member) > block.end) return '';
  const keepsEmptyLines = /^(!\S* )?[|>]\d?\+/.test(block.text ?? '');
  return `\0${columnAt(text, block.start)}${keepsEmptyLines ? '+' : ''}\0`;
}

/** Changes the lines that have come to follow a marked text, so that they are not read as part of it. */
export function withBlockTextsEnded(text: string): string {
  return text.replace(MARKED, (_, column: string, plus: string, empty: string, rest: string) => {
    const comments = rest.replace(/^ +/gm, (indent) => indent.slice(0, Number(column)));
    return (plus ? '' : empty.replace(/[ \t]/g, '')) + comments;
  });
}

export function blockEnd(text: string, { members = [] }: YamlNode): number {
  return memberEnd(text, members[members.length - 1]);
}

export function columnAt(text: string, offset: number): number {
  return offset - lineStart(text, offset);
}

export function linesOf(comments: { text: string }[], margin: string): string {
  return comments.map(({ text }) => `${margin}${text}\n`).join('');
}
