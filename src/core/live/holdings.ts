import type { AsyncLocalStorage } from 'node:async_hooks';
import { PerdureError } from '../../errors.js';

// Tracks which `withLock` calls the running async task is inside of, so that its writes can be refused
// once one of those locks is lost.

/** A holding is one call of `withLock` that has acquired its lock. */
export interface Holding {
  /** The backend's lock, whose members `NamedLock` describes. */
  readonly lock: {
    readonly lost: AbortSignal;
    confirm(isForOwnStore: boolean): boolean;
    signalLoss(): void;
  };
  /** The store's engine, or whatever else the lock belongs to. */
  readonly owner: object;
  /** What messages call the lock. */
  readonly title: string;
  /** Set when the function given to `withLock` has ended. Timers and promises that it started may live on. */
  isOver: boolean;
  /** Set when a write has found the lock lost. */
  isLost: boolean;
  /**
   * Set when a late edit was refused because the lock was lost. A late edit is no call that could
   * throw, so `withLock` throws at its end.
   */
  hasRefusedEdit: boolean;
}

const NONE: readonly Holding[] = [];

let storage: AsyncLocalStorage<readonly Holding[]> | undefined;

/** The holdings that the running task is inside of. */
export function holdingsOfTask(): readonly Holding[] {
  const holdings = storage?.getStore() ?? NONE;
  return holdings.length === 0 ? NONE : holdings.filter(({ isOver }) => !isOver);
}

/** Runs `step`, and all async work that it starts, inside one more holding. */
export function insideHolding<T>(holding: Holding, step: () => T): T {
  storage ??= new (process.getBuiltinModule('node:async_hooks').AsyncLocalStorage)();
  return storage.run([...holdingsOfTask(), holding], step);
}

/**
 * Runs `step` as a separate task that holds no lock, so `step` may wait for a lock that the calling
 * task holds.
 */
export function outsideLocks(step: () => void): void {
  if (storage) storage.run(NONE, step);
  else step();
}

/** Whether the lock was lost before its function ended. `writer` is the engine that is about to commit. */
export function isLost(holding: Holding, writer?: object): boolean {
  const { lock, owner, isOver } = holding;
  return (holding.isLost ||= !isOver && (lock.lost.aborted || !lock.confirm(owner === writer)));
}

/** The error for a write inside a lock that has been lost. */
export function lostLockError({ title, lock }: Holding): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `A write was made inside ${title}, which has been lost, so another task may hold it now. Nothing was committed. Call withLock again, and repeat the reads inside it.`,
    lock.lost.reason,
  );
}

/** Called right before a commit. Throws if one of the locks has been lost. */
export function checkHoldings(writer?: object, holdings = holdingsOfTask()): void {
  for (const holding of holdings) if (isLost(holding, writer)) throw lostLockError(holding);
}

/**
 * Aborts the signals of the locks that a write has found lost. Their listeners may write, so call it
 * after the rollback.
 */
export function signalLostHoldings(holdings = holdingsOfTask()): void {
  for (const holding of holdings) if (holding.isLost) outsideLocks(() => holding.lock.signalLoss());
}
