import { inspect, type InspectOptions } from 'node:util';
import { sourceOf } from '../codec/encoder.js';
import { codeOf } from '../../errors.js';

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
 * Makes an object fit to be the target of many proxies. `console.log` looks at a proxy's target
 * and not through its traps, so the target must lead it back.
 */
export function asShell<T extends object>(target: T): T {
  const value = inspectLive;
  return Object.defineProperty(target, inspect.custom, { value, configurable: true });
}

/** Bun calls a target's inspect function on the target, where Node calls it on the proxy. */
const INSPECTS_TARGET = 'bun' in process.versions;

/** A proxy of a shell. Unless `isOwn`, the shell is also the target of other proxies. */
export function proxyOf<T extends object>(shell: T, traps: ProxyHandler<T>, isOwn = false): T {
  if (!INSPECTS_TARGET) return new Proxy(shell, traps);
  const empty = Array.isArray(shell) ? [] : {};
  const target = isOwn ? shell : (Object.setPrototypeOf(empty, Reflect.getPrototypeOf(shell)) as T);
  const live = new Proxy(target, traps);
  const value = inspectLive.bind(live);
  Object.defineProperty(target, inspect.custom, { value, configurable: true });
  return live;
}

/** A child for a preview. One that cannot be read does not hide the others. */
export function shown(read: () => unknown): unknown {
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
