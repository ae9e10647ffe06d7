// A late edit is a change that the program makes to an object after storing it. The store holds a
// copy, so the change is not saved by itself. A watch detects such a change and warns about it. With
// `lateEdits: 'save'`, a link detects it and a merge saves it. Both compare the object with a
// baseline.

import type { Warning } from '../../../errors.js';
import type { Packed } from '../../codec/format.js';
import type { TypeRegistry } from '../../codec/types.js';
import { outermostOf } from '../../state/ancestry.js';
import { collectionOf } from '../../state/collection.js';
import { Child, Container, type Node } from '../../state/node.js';
import type { Edit } from '../../state/operation.js';
import { entryAt, isRoot } from '../../state/root.js';
import type { Host, LateEditHooks } from '../host.js';
import { linkAt } from './link.js';
import { Links } from './links.js';
import { type LostEdit, warningFor } from './report.js';
import { Watches } from './watches.js';

/**
 * What happens when the program changes an object after storing it.
 *
 * - `'sample'`: the change is not saved. A sample of the objects is watched, and a change gets a
 *   warning.
 * - `'all'`: the same, but every object is watched. This is slow, and meant for tests.
 * - `'off'`: the change is not saved, and there is no warning.
 * - `'save'`: the change is saved if it is made before the event loop turns. A later change is
 *   treated as with `'sample'`.
 */
export type LateEditMode = 'sample' | 'all' | 'off' | 'save';

/** Where warnings go. */
export interface WarningSink {
  /** What messages call the store. */
  location(): string | undefined;
  /** Queues a warning, without running any of the program's code. */
  hold(warning: Warning): void;
  /** Passes the queued warnings to the program's handlers. */
  deliver(): void;
}

export function newWatches(isAll: boolean, types: TypeRegistry, sink: WarningSink): Watches {
  return new Watches(isAll, types, reporterFor(sink), () => sink.deliver());
}

function reporterFor(sink: WarningSink): (edit: LostEdit) => void {
  return (edit) => sink.hold(warningFor(edit, sink.location()));
}

/** Tells a host's links and watches what happens to its values. */
export class LateEdits implements LateEditHooks {
  readonly watches: Watches | undefined;
  readonly links: Links | undefined;
  readonly #host: Host;
  #isIgnoring = false;

  static forMode(mode: LateEditMode, host: Host, sink: WarningSink): LateEdits {
    if (mode === 'off') return new LateEdits(host);
    const watches = newWatches(mode === 'all', host.types, sink);
    if (mode !== 'save') return new LateEdits(host, watches);
    const links = new Links(host, watches, reporterFor(sink), () => sink.deliver());
    return new LateEdits(host, watches, links);
  }

  constructor(host: Host, watches?: Watches, links?: Links) {
    this.#host = host;
    this.watches = watches;
    this.links = links;
  }

  /** Runs `step`, and neither saves nor reports later changes to the objects that it stores. */
  ignoring(step: () => unknown): void {
    const wasIgnoring = this.#isIgnoring;
    this.#isIgnoring = true;
    try {
      step();
    } finally {
      this.#isIgnoring = wasIgnoring;
    }
  }

  stored(original: object, container: Container, key: unknown, item: Packed): void {
    const { watches, links } = this;
    const collection = watches && !this.#isIgnoring && collectionOf(container);
    if (!collection || !(links || watches.wants('original', original, collection))) return;
    const slot = container.slotOf(key);
    const place = isRoot(container)
      ? entryAt(container, slot, item)
      : (container.cellAt(slot) as Node);
    if (links) links.add(original, place, item.length);
    else watches.watch('original', original, place, item.length);
  }

  beforeEdit(node: Node, edit: Edit, incoming?: unknown, isMerge = false): void {
    const { watches, links } = this;
    if (!watches || !(node instanceof Container)) return;
    const start = firstRemoved(node, edit);
    const end = start < 0 ? start : start + countRemoved(node, edit, start);
    for (let slot = start; slot < end; slot++) {
      if (!(node.cellAt(slot) instanceof Child)) continue;
      links?.beforeRemoval(node, slot, isMerge);
      watches.beforeRemoval(node.cellAt(slot), this.#host.draft?.undo, incoming);
    }
  }

  moved(from: Node, to: Node): void {
    const link = this.links?.moved(from, to) ? undefined : linkAt(from);
    // A link cannot follow its value into another store. The original is watched there instead, so
    // a change gets a warning.
    if (link?.storedBytes !== undefined)
      this.watches?.watchAfterLink(link.baseline, outermostOf(to), link.storedBytes);
    this.watches?.moved(outermostOf(from), outermostOf(to), this.#host.draft?.undo);
  }
}

/** The first slot whose cell an edit removes or replaces, or -1. */
function firstRemoved(container: Container, edit: Edit): number {
  if (edit.type === 'set' || edit.type === 'delete') return container.slotOf(edit.key);
  if (edit.type === 'splice') return container.firstSlot + edit.start;
  if (edit.type === 'resize') return container.firstSlot + edit.length;
  return edit.type === 'clear' ? container.firstSlot : -1;
}

function countRemoved(container: Container, edit: Edit, start: number): number {
  if (edit.type === 'splice') return edit.count;
  return edit.type === 'set' || edit.type === 'delete' ? 1 : container.endSlot - start;
}
