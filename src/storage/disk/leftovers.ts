import { setTimeout } from 'node:timers';
import { runLastAtExit } from './at-exit.js';

// A token that its thread failed to remove names a living holder, so other processes would wait for it
// for as long as that thread runs. So its removal is tried again.

const RETRY_EVERY_MS = 250;
const MOST_RETRIES = 240;
const MOST_LEFTOVERS = 100;

/** By token. `remove` returns whether the token is gone. */
const leftovers = new Map<string, { remove: () => boolean; retries: number }>();
let timer: NodeJS.Timeout | undefined;

/** Whether this thread has given up a token, and failed to remove it. */
export const isLeftOver = (token: string): boolean => leftovers.has(token);

/** Calls `remove` until it succeeds: from a timer for a minute, and once more at the exit. */
export function removeLater(token: string, remove: () => boolean): void {
  if (leftovers.has(token)) return;
  if (leftovers.size >= MOST_LEFTOVERS) leftovers.delete([...leftovers.keys()][0]);
  leftovers.set(token, { remove, retries: 0 });
  runLastAtExit(removeAll);
  timer ??= setTimeout(retry, RETRY_EVERY_MS).unref();
}

function retry(): void {
  timer = undefined;
  for (const [token, leftover] of leftovers) {
    if (leftover.retries++ >= MOST_RETRIES) continue;
    if (leftover.remove()) leftovers.delete(token);
    else timer ??= setTimeout(retry, RETRY_EVERY_MS).unref();
  }
}

function removeAll(): void {
  for (const { remove } of leftovers.values()) remove();
}
