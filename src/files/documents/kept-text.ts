// Decides which text of a document a change must keep, and checks that an edit has kept it.
import { formatPath } from '../../core/codec/path.js';
import { quote } from '../../errors.js';
import type { ValueChange } from './change.js';
import {
  blanksBefore,
  type Comment,
  Comments,
  type DocumentSource,
  type SourceNode,
} from './source.js';

/**
 * The comments that a change must keep. Removing a key or element also removes the comments inside it. If
 * the key or element has a line to itself, the comment at the end of that line goes too. Replacing a
 * value removes the comments inside that value.
 */
export function keptComments(
  { text, root, comments }: DocumentSource,
  change: ValueChange,
): Comments {
  const all = new Comments(comments);
  const gone = new Set<Comment>();
  const restOfLine = /[ \t,]*/y;
  const drop = (start: number, end: number) => all.within(start, end).forEach((it) => gone.add(it));
  const remove = (node: SourceNode) => {
    restOfLine.lastIndex = node.end;
    const previous = text[node.start - blanksBefore(text, node.start).length - 1] ?? '\n';
    const isAlone = /[\n-]/.test(previous) && text[node.end - 1] !== '\n';
    drop(node.start, isAlone && restOfLine.test(text) ? restOfLine.lastIndex + 1 : node.end);
    // The span of a TOML table or an INI section covers only its heading, so remove its children too.
    childrenOf(node).forEach(remove);
  };
  const visit = (node: SourceNode, change: ValueChange) => {
    if (change.isUnchanged || node.isCopy) return;
    const removed = new Set(childrenOf(node));
    for (const [, child, inner] of survivorsOf(node, change)) {
      removed.delete(child);
      visit(child, inner);
    }
    if (!change.kind && node.brackets) drop(node.brackets.start, node.brackets.end);
    removed.forEach(remove);
  };
  if (comments.length > 0) visit(root, change);
  return new Comments(comments.filter((comment) => !gone.has(comment)));
}

/** Describes a value, key or comment whose text the edit should have kept but changed, if there is one. */
export function changedText(
  old: DocumentSource,
  edited: DocumentSource,
  change: ValueChange,
  kept: Comments,
): string | undefined {
  const counts = new Map<string, number>();
  for (const { text } of edited.comments) counts.set(text, (counts.get(text) ?? 0) + 1);
  for (const { text } of kept.all) {
    const count = counts.get(text);
    if (!count) return `the comment ${quote(text)}`;
    counts.set(text, count - 1);
  }
  const keys = respelled(old.root, edited.root, change, false);
  return keys && `the text of ${formatPath('value', keys)}`;
}

type ChildKey = string | number;

/** The path of the first key or unchanged value whose text differs in `edited`. */
function respelled(
  old: SourceNode,
  edited: SourceNode | undefined,
  change: ValueChange,
  isInCopy: boolean,
): ChildKey[] | undefined {
  const isCopy = isInCopy || old.isCopy === true;
  if (old.key !== edited?.key && old.key !== undefined) return [];
  if (old.text !== undefined) {
    const wanted = isCopy ? old.portableText : old.text;
    // An object or list that is written as a whole, such as YAML's `!!omap`, cannot change in part.
    const mustStay = wanted !== undefined && (change.isUnchanged || change.kind !== undefined);
    return mustStay && wanted !== edited?.text ? [] : undefined;
  }
  for (const [key, child, inner] of survivorsOf(old, change)) {
    const now = typeof key === 'string' ? edited?.fields?.get(key) : edited?.items?.[key];
    const keys = respelled(child, now, inner, isCopy);
    if (keys) return [key, ...keys];
  }
  return undefined;
}

/** The children that are still there after a change, each with its new key or index. */
function* survivorsOf(
  node: SourceNode,
  change: ValueChange,
): Generator<[ChildKey, SourceNode, ValueChange]> {
  if (!change.kind) return;
  for (const [name, child] of node.fields ?? []) {
    if (change.has(name)) yield [name, child, change.field(name)];
  }
  if (!node.items) return;
  for (const [index, old] of change.oldIndexes.entries()) {
    if (old >= 0) yield [index, node.items[old], change.item(index)];
  }
}

function childrenOf(node: SourceNode): SourceNode[] {
  return node.isCopy ? [] : (node.items ?? [...(node.fields?.values() ?? [])]);
}
