// Makes `console.log` and `util.inspect` show a live value as they show the native one.

import { inspect, type InspectOptions } from 'node:util';
import { codeOf } from '../../errors.js';
import { sourceOf } from '../codec/encoder.js';

/** Shows the contents of the live value that it is called on. */
export function inspectLive(this: unknown, _depth: number, options: InspectOptions): unknown {
  const source = sourceOf(this);
  if (!source) return 'live';
  try {
    return source.preview(options.maxArrayLength ?? Infinity);
  } catch (error) {
    return labelOf(error);
  }
}

/**
 * Makes an object into a shell: a proxy target that holds no data, so that many proxies can share it.
 * `console.log` reads a proxy's target and bypasses the traps, so the shell needs an inspect function.
 */
export function asShell<T extends object>(target: T): T {
  const value = inspectLive;
  return Object.defineProperty(target, inspect.custom, { value, configurable: true });
}

/** Bun calls a target's inspect function on the target, where Node calls it on the proxy. */
const INSPECTS_TARGET = 'bun' in process.versions;

/** Makes a proxy of a shell. `isOwn` is true if no other proxy has the same shell as its target. */
export function proxyOf<T extends object>(shell: T, traps: ProxyHandler<T>, isOwn = false): T {
  if (!INSPECTS_TARGET) return new Proxy(shell, traps);
  const empty = Array.isArray(shell) ? [] : {};
  const target = isOwn ? shell : (Object.setPrototypeOf(empty, Reflect.getPrototypeOf(shell)) as T);
  const live = new Proxy(target, traps);
  const value = inspectLive.bind(live);
  Object.defineProperty(target, inspect.custom, { value, configurable: true });
  return live;
}

/**
 * Reads a child for a preview. One that cannot be read is shown as its error code, so the rest still
 * print.
 */
export function previewChild(read: () => unknown): unknown {
  try {
    return read();
  } catch (error) {
    const label = labelOf(error);
    return { [inspect.custom]: () => label };
  }
}

function labelOf(error: unknown): string {
  const code = codeOf(error);
  if (!code?.startsWith('PERDURE_')) throw error;
  return `<${code}>`;
}
