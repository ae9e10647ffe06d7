import { randomBytes } from '../storage/disk/paths.js';
import type { Closing } from '../core/store/wait.js';
import { lockOf } from './dead-workers.js';
import { Persistence } from './write-retrier.js';
import { type Assignment, Worker } from './worker.js';

/** One call of `work`. A worker that loses its lock counts as dead, so another takes its place. */
export async function work(
  given: Omit<Assignment, 'persistence'>,
  closing: Closing,
): Promise<void> {
  const { jobs, signal } = given;
  let failure: { error: unknown } | undefined;
  let worker: Worker | undefined;
  const isStopping = () => failure !== undefined || signal?.aborted === true;
  const assignment = { ...given, persistence: new Persistence(jobs.store, isStopping) };

  /** Returns whether the worker ended because it lost its lock. */
  async function runWorker(name: string, lost: AbortSignal): Promise<boolean> {
    if (isStopping()) return false;
    const own = (worker = new Worker(name, assignment));
    lost.addEventListener('abort', () => own.abandon(lost.reason as Error));
    const ending = await own.run();
    failure ??= ending;
    return lost.aborted;
  }

  function enrol(): Promise<boolean> {
    const name = randomBytes(9).toString('base64url');
    // It needs no guard, since each commit of a job checks that the job is still this worker's.
    const options = { signal, guard: false };
    return jobs.store.withLock(lockOf(jobs.name, name), (lost) => runWorker(name, lost), options);
  }

  const stop = () => worker?.stop();
  signal?.addEventListener('abort', stop);
  const forget = closing.onClose((error) => {
    failure ??= { error };
    worker?.abandon(error);
  });
  try {
    while (!isStopping() && (await assignment.persistence.run(enrol)));
  } catch (error) {
    if (error !== signal?.reason) failure ??= { error };
  } finally {
    forget();
    signal?.removeEventListener('abort', stop);
  }
  if (failure) throw failure.error;
}
