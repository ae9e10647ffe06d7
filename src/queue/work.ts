import type { Closable } from '../core/store/wait.js';
import { randomBytes } from '../storage/disk/paths.js';
import { lockOf } from './dead-workers.js';
import { Worker, type WorkerConfig } from './worker.js';
import { WriteRetrier } from './write-retrier.js';

/**
 * Implements `queue.work`. A worker that loses its lock counts as dead, so this starts a new one
 * under a new name.
 */
export async function work(
  given: Omit<WorkerConfig, 'retrier'>,
  closable: Closable,
): Promise<void> {
  const { jobs, signal } = given;
  let failure: { error: unknown } | undefined;
  let worker: Worker | undefined;
  const isStopping = () => failure !== undefined || signal?.aborted === true;
  const config = { ...given, retrier: new WriteRetrier(jobs.store, isStopping) };

  /** Returns whether the worker ended because it lost its lock. */
  async function runWorker(name: string, lost: AbortSignal): Promise<boolean> {
    if (isStopping()) return false;
    const own = (worker = new Worker(name, config));
    lost.addEventListener('abort', () => own.abandon(lost.reason as Error));
    const workerFailure = await own.run();
    failure ??= workerFailure;
    return lost.aborted;
  }

  function runUnderNewLock(): Promise<boolean> {
    const name = randomBytes(9).toString('base64url');
    // `guard` can be off, since each commit for a job checks that the job is still this worker's.
    const options = { signal, guard: false };
    return jobs.store.withLock(lockOf(jobs.name, name), (lost) => runWorker(name, lost), options);
  }

  const stop = () => worker?.stop();
  signal?.addEventListener('abort', stop);
  const forget = closable.onClose((error) => {
    failure ??= { error };
    worker?.abandon(error);
  });
  try {
    while (!isStopping() && (await config.retrier.run(runUnderNewLock)));
  } catch (error) {
    if (error !== signal?.reason) failure ??= { error };
  } finally {
    forget();
    signal?.removeEventListener('abort', stop);
  }
  if (failure) throw failure.error;
}
