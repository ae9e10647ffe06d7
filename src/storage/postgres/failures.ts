import { codeOf, messageOf, PerdureError } from '../../errors.js';
import { permissionAdvice } from '../disk/permission.js';
import { type Failure, isBlocked, isLoginRefused, SHARED_SESSION } from './protocol.js';

/** A failure of the server or the network, as the worker thread has reported it. */
export class ServerError extends Error {
  readonly code: string | undefined;
  readonly isLost: boolean;
  readonly isDown: boolean;

  constructor({ message, code, isLost, isDown = false }: Failure) {
    super(message);
    this.code = code;
    this.isLost = isLost;
    this.isDown = isDown;
  }
}

/** Whether the connection was lost or never made, for a reason that a retry might overcome. */
export function isTransient(error: unknown): boolean {
  return error instanceof ServerError && error.isLost && !isLoginRefused(error);
}

/** Whether the session may not write. A standby also refuses `LISTEN` with this SQLSTATE. */
export const isReadOnly = (error: unknown) => codeOf(error) === '25006';

function cureFor(error: unknown): string {
  const code = codeOf(error) ?? '';
  const advice = permissionAdvice(error);
  if (advice) return `${advice}.`;
  if (code === SHARED_SESSION)
    return "perdure's locks cannot hold there. Use the database's direct URL, or a pooler in session mode.";
  if (isReadOnly(error))
    return 'Connect to the primary server, as a user that may write: a standby cannot serve a store. A hosted database may also be read-only because it is full.';
  if (code.startsWith('28') || /password|authentication|no such user/i.test(messageOf(error)))
    return 'Check the user and the password.';
  if (code === '3D000' || /no such database/.test(messageOf(error)))
    return 'Create the database first.';
  if (code === '42P01')
    return "perdure's tables are gone, or this user may not access them. Restore them, or open the store again to start anew.";
  if (isBlocked(error))
    return "Another client has locked perdure's tables, as REINDEX and VACUUM FULL do. Try again when it is done.";
  if (code === '42501') return 'Grant the privilege, or choose a schema that this user owns.';
  if (code === '42P07')
    return "Some of perdure's tables are missing. Restore them, or choose another schema.";
  if (code === '22P05') return "Choose a name that the database's encoding can hold.";
  if (code === '53300') return 'Close some stores, or let the server take more connections.';
  if (/max_client_conn/.test(messageOf(error)))
    return 'Let the pooler take more clients. To check its mode, perdure needs a second connection for a moment.';
  if (isTransient(error))
    return 'Check the address, the TLS options, that the server is running, and that a pooler has a free session.';
  return `Check the server's log${code.startsWith('53') ? ', its memory and its free space' : ''}.`;
}

/** The error for a failure to open or read a store. */
export function unreadable(location: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  const isUnreachable =
    isBlocked(error) || (isTransient(error) && !/password/i.test(messageOf(error)));
  return new PerdureError(
    isUnreachable ? 'PERDURE_UNREACHABLE' : 'PERDURE_INVALID',
    `Cannot ${isUnreachable ? 'reach' : 'use'} ${location} (${messageOf(error)}). ${cureFor(error)}`,
    error,
  );
}

/** The error for a failed write that is known not to have been committed. */
export function unwritable(location: string, error: unknown): PerdureError {
  if (error instanceof PerdureError) return error;
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `Cannot write to ${location} (${messageOf(error)}). Nothing was committed. ${cureFor(error)}`,
    error,
  );
}

export function otherWroteFirst(location: string, cause: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The connection to ${location} was lost during a write, and another client wrote before it was back. Nothing was committed. Make the write again.`,
    cause,
  );
}

export function attachmentRemoved(location: string): PerdureError {
  return new PerdureError(
    'PERDURE_WRITE_FAILED',
    `The connection to ${location} was lost during a write, and another client's compaction removed an attachment that it was to store. Nothing was committed. Attach the value again.`,
  );
}

export function outcomeUnknown(location: string, cause: unknown): PerdureError {
  return new PerdureError(
    'PERDURE_OUTCOME_UNKNOWN',
    `The server of ${location} did not confirm a commit, and could not be asked about it (${messageOf(cause)}). It may or may not be there, so this thread makes no more commits. Open the store again to see.`,
    cause,
  );
}

export function historyLost(location: string, generation: number): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `The server of ${location} has lost generation ${generation}, which this thread has seen, as after a failover to a replica that lagged. Open the store again to go on without it.`,
  );
}

export function deleted(location: string): PerdureError {
  return new PerdureError(
    'PERDURE_NOT_FOUND',
    `The store ${location} was deleted while it was open, or the server has lost it. Open it again to start anew.`,
  );
}

export function damaged(location: string, what: string): PerdureError {
  return new PerdureError(
    'PERDURE_CORRUPT',
    `In ${location}, ${what} is missing or damaged. Restore the database from a backup, or save an earlier generation with: perdure restore STORE DIRECTORY --at GENERATION`,
  );
}
