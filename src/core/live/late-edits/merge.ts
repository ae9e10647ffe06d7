import { messageOf } from '../../../errors.js';
import type { Primitive } from '../../codec/format.js';
import { outermostOf } from '../../state/ancestry.js';
import { Container, type Node } from '../../state/node.js';
import type { Host } from '../host.js';
import { rebind } from '../moves.js';
import { Mutation } from '../mutation.js';
import { Baseline, isStoredAs } from './baseline.js';
import type { OriginalLink } from './link.js';
import type { LostEdit } from './report.js';

/**
 * A three-way merge that saves the changes of one linked original in its copy. It compares the
 * original, its baseline, and the copy, which a live value or another process may have changed too.
 */
export abstract class Merge<N extends Node = Node> {
  protected readonly link: OriginalLink;
  protected readonly baseline: Baseline;
  protected readonly node: N;
  protected readonly host: Host;
  readonly #report: (edit: LostEdit) => void;

  constructor(link: OriginalLink, host: Host, report: (edit: LostEdit) => void) {
    this.link = link;
    this.baseline = link.baseline;
    // The caller has chosen the kind of merge by this node.
    this.node = link.place as N;
    this.host = host;
    this.#report = report;
  }

  /** Merges all changes to the object itself. Its parts have merges of their own. */
  abstract all(): void;

  protected mutationOf<M extends Node>(node: M): Mutation<M> {
    return new Mutation({ node, host: this.host }, true);
  }

  protected record(value: unknown): unknown {
    return Baseline.of(value, this.host.types);
  }

  /** Registers how to restore the baseline, so that a change which is rolled back is detected again. */
  protected onRollback(undo: () => void): void {
    this.host.draft?.undo.note(undo);
  }

  protected conflict(...keys: Primitive[]): void {
    this.link.hasConflicted = true;
    this.#report({ problem: 'conflict', place: this.node, keys });
  }

  /**
   * Runs a step, and undoes it if it throws. A later merge tries it again, since the object may be
   * storable by then.
   */
  protected tryStep(step: () => void): void {
    const { draft } = this.host;
    try {
      if (draft) draft.runOrUndo(step, undefined);
      else step();
    } catch (error) {
      this.link.failure = messageOf(error);
    }
  }
}

/** For binary data and wrapped values, such as dates. A new copy takes the old one's place. */
export class WholeMerge extends Merge {
  all(): void {
    const { baseline, node, host } = this;
    const place = outermostOf(node);
    const { parent } = place;
    if (!(parent instanceof Container) || !baseline.isChanged()) return;
    this.tryStep(() => {
      const { content } = baseline;
      const isUntouched = isStoredAs(baseline, node);
      if (isUntouched) {
        const key = parent.keyOf(place);
        this.mutationOf(parent).set(key, baseline.object);
        const undo = rebind(node, parent.valueAt(parent.slotOf(key)) as Node, host);
        if (undo) this.onRollback(undo);
      }
      baseline.renewContent();
      this.onRollback(() => (baseline.content = content));
      if (!isUntouched && !isStoredAs(baseline, node)) this.conflict();
    });
  }
}
