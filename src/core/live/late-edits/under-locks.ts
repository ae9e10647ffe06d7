import { checkHoldings, type Holding, holdingsOfTask, isLost, refusal } from '../holdings.js';
import type { Link } from './link.js';

/**
 * The objects of this turn that were stored inside named locks. Any task may be the one to save a change
 * to them, so the change is checked against those locks, and not against the locks of that task.
 */
export class LinksUnderLocks {
  readonly #host: object;
  readonly #roots = new Map<Holding, Link[]>();
  /** The locks that were held when the open commit merged changes. */
  #reliedOn: Holding[] = [];

  constructor(host: object) {
    this.#host = host;
  }

  add(root: Link): void {
    for (const holding of holdingsOfTask()) {
      if (!this.#roots.has(holding)) this.#roots.set(holding, []);
      this.#roots.get(holding)?.push(root);
    }
  }

  /** Before a merge: calls `refuse` for each object that has changed under a lock that is lost. */
  beforeMerge(refuse: (root: Link, reason: string) => void): void {
    for (const [holding, roots] of this.#roots) {
      if (!isLost(holding, this.#host)) {
        if (holding.isOver) this.#roots.delete(holding);
        else if (!this.#reliedOn.includes(holding)) this.#reliedOn.push(holding);
        continue;
      }
      for (const root of roots) {
        if (!root.turn.has(root) || !root.baseline.isChangedAtAnyDepth()) continue;
        holding.hasRefusedEdit = true;
        refuse(root, refusal(holding).message);
      }
    }
  }

  /** Throws if a lock has been lost between the merge and the commit. */
  checkCommit(): void {
    checkHoldings(this.#host, this.#reliedOn);
  }

  endCommit(): void {
    if (this.#reliedOn.length > 0) this.#reliedOn = [];
  }

  endTurn(): void {
    this.#roots.clear();
  }
}
