// What the proxies of objects and arrays both need to know about properties.

/** The array index that a property name stands for, such as 3 for `'3'`, or -1. */
export function indexNamed(key: string | symbol): number {
  if (typeof key !== 'string' || !(key.charCodeAt(0) <= 0x39)) return -1;
  const index = Number(key) >>> 0;
  return String(index) === key && index !== 0xffffffff ? index : -1;
}

/**
 * The descriptor of a property that is present. `Object.keys` asks for every descriptor, and must not
 * throw because one value cannot be read, such as one of an unregistered type. Such a value gets a
 * getter, which throws only when it is used.
 */
export function describeChild(
  live: object,
  key: string | symbol,
  enumerable: boolean,
  read: () => unknown,
): PropertyDescriptor {
  try {
    return { value: read(), writable: true, enumerable, configurable: true };
  } catch {
    const get = (): unknown => Reflect.get(live, key);
    const set = (value: unknown) => void Reflect.set(live, key, value);
    return { get, set, enumerable, configurable: true };
  }
}
