import type { AsyncLocalStorage } from 'node:async_hooks';
import { PerdureError } from '../../errors.js';

// Which named locks the running task is inside of, so that its writes can be refused once one is lost.

/** One call of `withLock` that has got its lock. */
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
  /** Set when the function has ended. Timers and promises that it started may live on. */
  isOver: boolean;
  /** Set when a write has found the lock lost. */
  isLost: boolean;
  /** Set when a late edit has been refused, which no call could report. */
  hasRefusedEdit: boolean;
}

const NONE: readonly Holding[] = [];

let storage: AsyncLocalStorage<readonly Holding[]> | undefined;

/** The holdings that the running task is inside of. */
export function holdingsOfTask(): readonly Holding[] {
  const holdings = storage?.getStore() ?? NONE;
  return holdings.length === 0 ? NONE : holdings.filter(({ isOver }) => !isOver);
}

/** Runs `step`, and all that it starts, inside one more holding. */
export function inside<T>(holding: Holding, step: () => T): T {
  storage ??= new (process.getBuiltinModule('node:async_hooks').AsyncLocalStorage)();
  return storage.run([...holdingsOfTask(), holding], step);
}

/** Runs `step` as a task of its own, which holds no lock, and may wait for one that the running task holds. */
export function outsideLocks(step: () => void): void {
  if (storage) storage.run(NONE, step);
  else step();
}

/** Whether a lock has been lost before its function ended. `writer` is the engine that is about to commit. */
export function isLost(holding: Holding, writer?: object): boolean {
  const { lock, owner, isOver } = holding;
  return (holding.isLost ||= !isOver && (lock.lost.aborted || !lock.confirm(owner === writer)));
}

export function refusal({ title, lock }: Holding): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `A write was made inside ${title}, which has been lost, so another holder may be at work. Nothing was committed. Call withLock again, and read afresh inside it.`,
    lock.lost.reason,
  );
}

/** Called right before a commit. Throws if one of the locks has been lost. */
export function checkHoldings(writer?: object, holdings = holdingsOfTask()): void {
  for (const holding of holdings) if (isLost(holding, writer)) throw refusal(holding);
}

/** Aborts the signals of the locks that a write has found lost. Their listeners may write, so call it after the rollback. */
export function signalLostHoldings(holdings = holdingsOfTask()): void {
  for (const holding of holdings) if (holding.isLost) outsideLocks(() => holding.lock.signalLoss());
}
