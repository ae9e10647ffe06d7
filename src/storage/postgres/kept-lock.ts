import { IDLE_TIMEOUT } from './protocol.js';

// A commit may keep the write lock for a write that follows at once. If none does, the worker
// thread releases it, since the store's own thread may be blocked or never write again. The whole
// process may also be frozen, as on a serverless host. So while a lock is kept, the server is told
// to end the session if it goes idle.

/** How long the worker thread waits for the next write before it releases the lock. */
export const KEEP_MS = 2;
const EXPIRY = '1s';

/** SQL for a commit that keeps the lock: sets the short idle timeout. */
export const START_EXPIRY = `CASE WHEN current_setting('${IDLE_TIMEOUT}', true) <> '${EXPIRY}'
  THEN set_config('${IDLE_TIMEOUT}', '${EXPIRY}', false) END`;
/** SQL for when the lock is no longer kept: restores the usual idle timeout. */
export const STOP_EXPIRY = `CASE WHEN current_setting('${IDLE_TIMEOUT}', true) = '${EXPIRY}'
  THEN set_config('${IDLE_TIMEOUT}', current_setting('perdure.idle_timeout'), false) END`;
