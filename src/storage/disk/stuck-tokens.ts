// A lease is held by whoever has a token file in its folder. If a thread fails to remove its token on
// release, the token still names a running holder, and other processes would wait until that thread ends.
// So the removal is retried.
import { setTimeout } from 'node:timers';
import { runLastAtExit } from './at-exit.js';

const RETRY_EVERY_MS = 250;
const MAX_RETRIES = 240;
const MAX_TOKENS = 100;

/** Keyed by token. `remove` returns whether the token is gone. */
const stuckTokens = new Map<string, { remove: () => boolean; retries: number }>();
let timer: NodeJS.Timeout | undefined;

/** Whether this thread has released a token, but failed to remove its file. */
export const isLeftOver = (token: string): boolean => stuckTokens.has(token);

/** Calls `remove` until it succeeds: on a timer for up to a minute, and once more at exit. */
export function removeLater(token: string, remove: () => boolean): void {
  if (stuckTokens.has(token)) return;
  if (stuckTokens.size >= MAX_TOKENS) stuckTokens.delete([...stuckTokens.keys()][0]);
  stuckTokens.set(token, { remove, retries: 0 });
  runLastAtExit(retryAtExit);
  timer ??= setTimeout(retry, RETRY_EVERY_MS).unref();
}

function retry(): void {
  timer = undefined;
  for (const [token, stuck] of stuckTokens) {
    if (stuck.retries++ >= MAX_RETRIES) continue;
    if (stuck.remove()) stuckTokens.delete(token);
    else timer ??= setTimeout(retry, RETRY_EVERY_MS).unref();
  }
}

function retryAtExit(): void {
  for (const { remove } of stuckTokens.values()) remove();
}
