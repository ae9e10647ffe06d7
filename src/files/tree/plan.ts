// Plans the files and folders for a value in memory, so that an unsupported value throws before any write.
import type { TypeRegistry } from '../../core/codec/types.js';
import { ATTACHMENT_TYPE } from '../../core/state/attachment-reference.js';
import { List } from '../../core/state/list.js';
import { Node, type Value, Wrapped } from '../../core/state/node.js';
import { plain } from '../../core/state/plain.js';
import { Table } from '../../core/state/table.js';
import { Attachment } from '../../core/store/attachment.js';
import { escapeName } from '../../storage/disk/names.js';
import { twinKey } from '../../storage/disk/spelling.js';
import { spellPrimitive } from '../formats/primitives.js';
import { encodeFile, formatNamed } from '../formats/registry.js';
import { type Leaf, leafOf } from './leaves.js';
import {
  LISTING,
  listingText,
  type TreeItem,
  type TreeListing,
  type TreeMember,
  type TypeMark,
  VERSION,
} from './listing.js';
import { KEYED_MAP, nodesOf, standIn } from './nodes.js';

/** File names are cut to this length. The listing has the whole key. */
const NAME_CHARACTERS = 40;
/**
 * Systems limit a path's length. So once a folder's path exceeds this many bytes, a container within it
 * is saved as one `.msgpack` file and not as a subfolder.
 */
const MAX_FOLDER_BYTES = 700;

/** A folder's contents by name: a file's bytes, or another folder. */
export type FolderPlan = Map<string, Iterable<Uint8Array> | FolderPlan>;

/** What all folders of one save share. */
interface PlanContext {
  types: TypeRegistry;
  attachments: Attachment[];
}

export function planTree(value: unknown, types: TypeRegistry, path: string): FolderPlan {
  const { node, attachments } = nodesOf(value, types, path);
  const root = new FolderPlanner({ types, attachments }, path, 0);
  const isFolder =
    node instanceof List || (node instanceof Table && !node.type) || isKeyedMap(node);
  const listing: TreeListing =
    isFolder && !leafOf(node)
      ? root.fill(node)
      : { kind: 'value', members: [root.add('value', node)] };
  return root.finish({ tree: VERSION, ...listing });
}

const isKeyedMap = (value: Value) => value instanceof Wrapped && value.name === KEYED_MAP;

/** The cast is safe: freshly decoded nodes hold only values and holes, never a store's cached entries. */
const cellsOf = (container: List | Table) => container.cells() as Value[];

/** Plans one folder of a tree. */
class FolderPlanner {
  readonly #plan: FolderPlan = new Map();
  readonly #taken = new Set([LISTING]);
  readonly #context: PlanContext;
  readonly #path: string;
  readonly #depthBytes: number;

  constructor(context: PlanContext, path: string, depthBytes: number) {
    this.#context = context;
    this.#path = path;
    this.#depthBytes = depthBytes;
  }

  /** Adds the members of a container, and returns its listing. */
  fill(node: Value): TreeListing {
    const members: TreeMember[] = [];
    if (node instanceof List) {
      cellsOf(node).forEach((cell, key) => {
        if (!node.isVacant(key)) members.push({ key, ...this.add(String(key), cell) });
      });
      return { kind: 'array', length: node.size, members };
    }
    if (node instanceof Table) {
      node
        .presentKeys()
        .forEach((key, slot) => members.push(this.#member(key, cellsOf(node)[slot], slot)));
      return { kind: node.kind === 'set' ? 'map' : node.kind, members };
    }
    // All that is left is a map with compound keys.
    const flat = cellsOf((node as Wrapped).content.state as List);
    for (let at = 0; at < flat.length; at += 2) {
      members.push(this.#member(flat[at], flat[at + 1], at / 2));
    }
    return { kind: 'map', members };
  }

  finish(listing: TreeListing): FolderPlan {
    return this.#plan.set(LISTING, [Buffer.from(listingText(listing))]);
  }

  /** Adds a value as one file or subfolder, and returns its line for the listing. */
  add(name: string, value: Value): TreeItem {
    const types: TypeMark[] = [];
    let leaf: Leaf | undefined;
    while (
      !(leaf ??= this.#attached(value) ?? leafOf(value)) &&
      value instanceof Wrapped &&
      !isKeyedMap(value)
    ) {
      types.push({ name: value.name, version: value.content.version });
      const { state } = value.content;
      leaf = this.#inOwnFormat(name, value.name, () => plain(state, this.#context.types));
      value = state;
    }
    if (!leaf && this.#depthBytes > MAX_FOLDER_BYTES && this.#context.attachments.length === 0)
      leaf = this.#encode(name, 'msgpack', standIn(value, this.#context.types));
    if (!leaf && value instanceof Table && value.type) {
      const { type } = value;
      const keys = value.presentKeys();
      const fields = cellsOf(value);
      types.push(type);
      leaf = this.#inOwnFormat(name, type.name, () =>
        Object.fromEntries(
          keys.map((key, slot) => [String(key), plain(fields[slot], this.#context.types)]),
        ),
      );
    }
    const file = this.#reserve(name, leaf ? `.${leaf.extension}` : '');
    const depthBytes = this.#depthBytes + Buffer.byteLength(file) + 1;
    const folder = () => new FolderPlanner(this.#context, `${this.#path}/${file}`, depthBytes);
    this.#plan.set(file, leaf?.parts ?? folder().#whole(value));
    return { file, as: leaf?.as ?? 'folder', size: leaf?.size, ...(types.length > 0 && { types }) };
  }

  #whole(node: Value): FolderPlan {
    return this.finish(this.fill(node));
  }

  #member(key: Value, value: Value, index: number): TreeMember {
    if (key instanceof Node) {
      return { keyItem: this.add(`${index}-key`, key), ...this.add(`${index}-value`, value) };
    }
    return { key: spellPrimitive(key), ...this.add(String(key), value) };
  }

  /** An attachment's file is copied in chunk by chunk, and later loads as its value. */
  #attached(value: Value): Leaf | undefined {
    if (!(value instanceof Wrapped) || value.name !== ATTACHMENT_TYPE) return undefined;
    const attachment = this.#context.attachments[value.content.state as number];
    const extension = /\.((?:[\w+-]{1,16}\.)?[\w+-]{1,16})$/.exec(attachment.name)?.[1] ?? 'bin';
    return { extension, as: 'format', parts: Attachment.chunksOf(attachment) };
  }

  #inOwnFormat(name: string, typeName: string, state: () => unknown): Leaf | undefined {
    const format = this.#context.types.named(typeName)?.format;
    if (format === undefined) return undefined;
    formatNamed(format);
    return this.#encode(name, format.replace(/^\./, ''), state());
  }

  #encode(name: string, extension: string, value: unknown): Leaf {
    const options = { format: extension, types: this.#context.types };
    const bytes = encodeFile(`${this.#path}/${name}.${extension}`, value, options);
    return { extension, as: 'format', parts: [bytes] };
  }

  /** Picks an unused file name. Keys such as 1 and '1' would share one, so the later gets a number appended. */
  #reserve(name: string, ending: string): string {
    const start = [...name.slice(0, 2 * NAME_CHARACTERS)].slice(0, NAME_CHARACTERS).join('') || '_';
    // The extension selects the file's format, so the rest of its name must have no dots.
    const stem = ending ? start.replaceAll('.', '_') : start;
    let file = escapeName(stem + ending);
    for (let count = this.#taken.size; this.#taken.has(twinKey(file)); count++) {
      file = escapeName(`${stem.slice(0, 30)}-${count}${ending}`);
    }
    this.#taken.add(twinKey(file));
    return file;
  }
}
