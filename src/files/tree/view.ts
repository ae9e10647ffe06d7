import { literalOf } from '../../core/codec/path.js';
import { readPrimitive } from '../formats/primitives.js';
import { treeLines } from '../formats/tree-lines.js';
import type { TreeItem, TreeListing, TreeMember } from './listing.js';
import { partIn, type TreePart, type TreeReader } from './reader.js';

const KIND_NAMES = { object: 'Object', bare: 'Object', array: 'Array', map: 'Map', value: 'value' };

/** A key or name for printing. All but a plain name is quoted, with control characters escaped. */
function shown(text: unknown): string {
  const isTame = typeof text === 'string' && /^[\p{L}_$][\p{L}\p{N}_$. -]{0,79}$/u.test(text);
  const escape = (character: string) => `\\u{${character.codePointAt(0)?.toString(16)}}`;
  return isTame ? text : literalOf(text).replace(/[\p{Bidi_Control}\u2028\u2029]/gu, escape);
}

/** Describes a JSON file's value itself. The listing may be out of date, since users edit such files. */
function describeValue(value: unknown): string {
  if (typeof value !== 'object') return typeof value;
  if (value === null) return 'null';
  if (value instanceof Set) return `Set(${value.size})`;
  return Array.isArray(value) ? `Array(${value.length})` : `Object(${Object.keys(value).length})`;
}

function describeListed(item: TreeItem, listing: TreeListing | undefined): string {
  const extension = item.file.slice(item.file.lastIndexOf('.') + 1);
  const leaf = item.as === 'array' ? 'Array' : item.as === 'format' ? extension : item.as;
  const size = listing ? (listing.length ?? listing.members.length) : item.size;
  const name = listing ? KIND_NAMES[listing.kind] : shown(leaf);
  return name + (typeof size === 'number' ? `(${size})` : '');
}

function describe(reader: TreeReader, part: TreePart, listing: TreeListing | undefined): string {
  const { item } = part;
  const types = (item.types ?? []).map((type) => `${shown(type.name.replace(/^\$/, ''))} as `);
  const preview = reader.preview(part);
  return types.join('') + (preview ? describeValue(preview.value) : describeListed(item, listing));
}

function labelOf({ key, keyItem, file }: TreeMember): string {
  return keyItem || key === undefined
    ? `<${shown(keyItem?.file ?? file).replaceAll("'", '')}>`
    : shown(readPrimitive(key));
}

interface ViewLine {
  text: string;
  below: ViewLine[];
}

/** The lines that show the structure of a part, down to `depth` levels below it. */
export function viewOf(reader: TreeReader, top: TreePart, depth: number): string[] {
  const visit = (part: TreePart, label: string, levelsLeft: number): ViewLine => {
    const listing = reader.listingOf(part);
    const text = label + describe(reader, part, listing);
    const members = levelsLeft > 0 ? (listing?.members ?? []) : [];
    const below = members.map((member) =>
      visit(partIn(part, member), `${labelOf(member)}: `, levelsLeft - 1),
    );
    return { text, below };
  };
  return treeLines(visit(top, '', depth), '─ ', ({ text }) => text);
}
