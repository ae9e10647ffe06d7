import type { TypeRegistry } from '../../codec/types.js';
import type { Warning } from '../../errors.js';
import { decodeItem, entryAt } from '../../state/entry.js';
import { type Cell, Container, type Node } from '../../state/node.js';
import type { Edit } from '../../state/operation.js';
import { collectionOf, outermostOf } from '../../state/place.js';
import type { Host } from '../host.js';
import { Links } from './links.js';
import { type LostEdit, warningFor } from './report.js';
import { Watches } from './watches.js';

/**
 * What becomes of a change to an object after it was stored. `'save'` saves it until the event loop
 * turns. The others say which objects are watched, so that it gets a warning.
 */
export type LateEditMode = 'sample' | 'all' | 'off' | 'save';

/** Where warnings go. */
export interface Outlet {
  /** What messages call the store. */
  location(): string | undefined;
  /** Takes a warning, and runs none of the user's code. */
  hold(warning: Warning): void;
  deliver(): void;
}

export function newWatches(isAll: boolean, types: TypeRegistry, outlet: Outlet): Watches {
  return new Watches(isAll, types, reporterFor(outlet), () => outlet.deliver());
}

function reporterFor(outlet: Outlet): (edit: LostEdit) => void {
  return (edit) => outlet.hold(warningFor(edit, outlet.location()));
}

/** Tells a host's links and watches what happens to its values. */
export class LateEdits {
  /** Undefined if late edits are ignored. */
  readonly watches: Watches | undefined;
  /** Undefined unless late edits are saved. */
  readonly links: Links | undefined;
  readonly #host: Host;

  static forMode(mode: LateEditMode, host: Host, outlet: Outlet): LateEdits {
    if (mode === 'off') return new LateEdits(host);
    const watches = newWatches(mode === 'all', host.types, outlet);
    if (mode !== 'save') return new LateEdits(host, watches);
    const links = new Links(host, watches, reporterFor(outlet), () => outlet.deliver());
    return new LateEdits(host, watches, links);
  }

  constructor(host: Host, watches?: Watches, links?: Links) {
    this.#host = host;
    this.watches = watches;
    this.links = links;
  }

  /** Called when `original` has been copied into a container, where it takes `bytes`. */
  stored(original: object, container: Container, key: unknown, bytes: number): void {
    const { watches, links } = this;
    const collection = watches && collectionOf(container);
    if (!collection || !(links || watches.wants('original', original, collection))) return;
    const slot = container.slotOf(key);
    const place = container.collection ? entryAt(container, slot) : (container.cells[slot] as Node);
    if (links) links.add(original, place, bytes);
    else watches.watch('original', original, place, bytes);
  }

  /** Called before an edit is applied. `isMerge` if it repeats a change to a linked original. */
  beforeEdit(node: Node, edit: Edit, isMerge: boolean): void {
    if (!this.watches || !(node instanceof Container)) return;
    if (edit.type === 'set' || edit.type === 'delete') {
      const slot = node.slotOf(edit.key);
      if (slot < 0 || typeof node.cells[slot] !== 'object') return;
      const { shapes } = this.#host.state;
      const next =
        edit.type === 'set' ? () => decodeItem(edit.item, !!node.collection, shapes) : undefined;
      return this.#beforeRemoval(node, slot, isMerge, next);
    }
    const [start, end] = removedRange(node, edit);
    for (let slot = start; slot < end; slot++) this.#beforeRemoval(node, slot, isMerge);
  }

  /** Called when a value has moved to a copy of itself. */
  moved(from: Node, to: Node): void {
    this.links?.moved(from, to);
    this.watches?.moved(outermostOf(from), outermostOf(to), this.#host.draft?.undo);
  }

  #beforeRemoval(container: Container, slot: number, isMerge: boolean, next?: () => Cell): void {
    this.links?.beforeRemoval(container, slot, isMerge);
    this.watches?.beforeRemoval(container.cells[slot], this.#host.draft?.undo, next);
  }
}

/** The slots whose cells an edit of many takes out. */
function removedRange(container: Container, edit: Edit): [start: number, end: number] {
  const { firstSlot, cells } = container;
  if (edit.type === 'splice') return [firstSlot + edit.start, firstSlot + edit.start + edit.count];
  if (edit.type === 'resize') return [firstSlot + edit.length, cells.length];
  return edit.type === 'clear' ? [firstSlot, cells.length] : [0, 0];
}
