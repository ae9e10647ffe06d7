import { checkHoldings, type Holding, holdingsOfTask, isLost, lostLockError } from '../holdings.js';
import type { OriginalLink } from './link.js';

/**
 * The objects that were stored inside `withLock` in this turn. A late edit of such an object may be
 * saved while some other task is running. So the edit is checked against the locks that were held
 * when the object was stored, not against the running task's locks.
 */
export class LinksUnderLocks {
  readonly #host: object;
  readonly #roots = new Map<Holding, OriginalLink[]>();
  /** The locks that were held when the open commit merged changes. */
  #reliedOn: Holding[] = [];

  constructor(host: object) {
    this.#host = host;
  }

  add(root: OriginalLink): void {
    for (const holding of holdingsOfTask()) {
      if (!this.#roots.has(holding)) this.#roots.set(holding, []);
      this.#roots.get(holding)?.push(root);
    }
  }

  /** Before a merge: calls `refuse` for each object that has changed under a lock that is lost. */
  beforeMerge(refuse: (root: OriginalLink, reason: string) => void): void {
    for (const [holding, roots] of this.#roots) {
      if (!isLost(holding, this.#host)) {
        if (holding.isOver) this.#roots.delete(holding);
        else if (!this.#reliedOn.includes(holding)) this.#reliedOn.push(holding);
        continue;
      }
      for (const root of roots) {
        if (!root.turn.has(root) || !root.baseline.isChangedAtAnyDepth()) continue;
        holding.hasRefusedEdit = true;
        refuse(root, lostLockError(holding).message);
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
