// Builds the object behind `entry.browse`, whose properties the REPL can complete.

/** What {@link browse} needs of an entry. */
interface Browsable extends Iterable<Browsable> {
  readonly name: string;
  files(): string[];
  get(name: string): unknown;
}

/** The REPL offers only identifiers, so `batch-1` is also there as `batch_1`. */
function identifierFor(name: string): string {
  return name.replace(/\P{ID_Continue}/gu, '_').replace(/^(?!\p{ID_Start}|_)/u, '_');
}

/** An object whose methods and accessors forward to those of `entry`. */
function membersOf(entry: object): object {
  const members = {};
  let holder = Reflect.getPrototypeOf(entry);
  for (; holder && holder !== Object.prototype; holder = Reflect.getPrototypeOf(holder)) {
    for (const key of Reflect.ownKeys(holder)) {
      if (key === 'constructor' || Object.hasOwn(members, key)) continue;
      const method: unknown = Reflect.getOwnPropertyDescriptor(holder, key)?.value;
      const accessors = {
        get: (): unknown => Reflect.get(entry, key),
        set: (value: unknown) => Object.assign(entry, { [key]: value }),
      };
      const isMethod = typeof method === 'function';
      const member = isMethod ? { value: method.bind(entry) as unknown } : accessors;
      Object.defineProperty(members, key, { ...member, configurable: true });
    }
  }
  return members;
}

/** An object with an entry's members, and a property for each of its children and data files. */
export function browse(entry: Browsable): object {
  const browser = membersOf(entry);
  const children = [...entry];
  for (const child of children)
    Object.defineProperty(browser, child.name, {
      get: () => browse(child),
      set: undefined,
      enumerable: true,
      configurable: true,
    });
  for (const child of children) {
    const alias = identifierFor(child.name);
    if (!(alias in browser)) Object.defineProperty(browser, alias, { get: () => browse(child) });
  }
  const files = entry.files();
  const stems = new Map<string, string[]>();
  for (const file of files) {
    const stem = identifierFor(file.replace(/(?<=.)\.[^./]*$/s, ''));
    stems.set(stem, [...(stems.get(stem) ?? []), file]);
  }
  const offer = (name: string, file: string) =>
    name in browser || Object.defineProperty(browser, name, { get: () => entry.get(file) });
  for (const file of files) offer(file, file);
  for (const file of files) offer(identifierFor(file), file);
  // `x.npy` is also there as `x`, unless there is an `x.csv` too.
  for (const [stem, [file, other]] of stems) if (other === undefined) offer(stem, file);
  // The REPL of Node 24 completes through inherited getters, but not through an object's own.
  return Object.create(browser) as object;
}
