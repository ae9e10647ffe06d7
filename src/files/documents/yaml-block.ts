// Edits a YAML list or object in block style, which has one member below another.
import type { EditedMember } from './brackets.js';
import { type Comments, lineEnd, lineStart } from './source.js';
import { lastBlockText, type YamlNode } from './yaml-source.js';

const COMMENT_LINE = /( +)#.*\n/y;
const MARKED = /\0(\d+)(\+?)\0((?:[ \t]*\n)*)((?: *(?:#.*)?\n)*)/g;
const EMPTY_LINES = /^(?:[ \t]*\n)*/;

/**
 * The new text from `start` to {@link blockEnd}, for these members. The comments above a member move with
 * it. Those above a removed member pass to the next. Empty lines between members stay in place.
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
  // Comments above a list's first element belong to it. Those above an object's first key are more
  // likely about the whole object, and stay at the top.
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

/** If a member ends in a block scalar, a marker to put after it for {@link withBlockTextsEnded}. */
export function blockTextMark(text: string, member: YamlNode): string {
  const block = lastBlockText(member);
  if (!block || memberEnd(text, member) > block.end) return '';
  const keepsEmptyLines = /^(!\S* )?[|>]\d?\+/.test(block.text ?? '');
  return `\0${columnAt(text, block.start)}${keepsEmptyLines ? '+' : ''}\0`;
}

/**
 * Removes the markers of {@link blockTextMark}, and adjusts the comments and empty lines after each
 * so that they are not read as part of the block scalar.
 */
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
