import { IDLE_TIMEOUT } from './protocol.js';

// A commit may keep the write lock for a write that follows at once. If none does, the worker thread
// releases it, since the other may block or never come back. The whole process may also be frozen, as
// on a serverless host. So while a lock is kept, the server is set to end the session if it goes idle.

export const KEEP_MS = 2;
const EXPIRY = '1s';

/** SQL for a commit that keeps the lock. */
export const START_EXPIRY = `CASE WHEN current_setting('${IDLE_TIMEOUT}', true) <> '${EXPIRY}'
  THEN set_config('${IDLE_TIMEOUT}', '${EXPIRY}', false) END`;
/** SQL for one that does not. */
export const STOP_EXPIRY = `CASE WHEN current_setting('${IDLE_TIMEOUT}', true) = '${EXPIRY}'
  THEN set_config('${IDLE_TIMEOUT}', current_setting('perdure.idle_timeout'), false) END`;
