import { messageOf, PerdureError } from '../../errors.js';
import { TypeRegistry, type WrappedType, type WrappedTypeDefinition } from './types.js';

/** The types that need no registration. Their names start with `$`, which users' may not. */
export const builtInTypes = new TypeRegistry();

function wrap<T extends object, State>(
  type: WrappedTypeDefinition<T, State> & { refill?: (target: T, source: T) => void },
): void {
  const decode = (state: State) => {
    try {
      return type.decode(state, undefined);
    } catch (error) {
      throw new PerdureError(
        'PERDURE_UNKNOWN_TYPE',
        `Node ${process.version} cannot make this ${type.class.name} (${messageOf(error)}). Read it with the Node that stored it, or overwrite it.`,
        error,
      );
    }
  };
  // The cast drops `T`. That is safe, since a type is only ever given its own instances.
  builtInTypes.add({ ...type, decode } as WrappedType);
}

wrap<Date, number>({
  name: '$Date',
  class: Date,
  encode: (date) => Date.prototype.getTime.call(date),
  decode: (time) => new Date(time),
  mutators: Object.getOwnPropertyNames(Date.prototype).filter((name) => name.startsWith('set')),
  refill: (target, source) => Date.prototype.setTime.call(target, source.getTime()),
});

wrap<RegExp, [string, string, number]>({
  name: '$RegExp',
  class: RegExp,
  encode: (regExp) => [regExp.source, regExp.flags, regExp.lastIndex],
  decode: ([source, flags, lastIndex]) => Object.assign(new RegExp(source, flags), { lastIndex }),
  mutators: ['compile'],
  refill(target, source) {
    RegExp.prototype.compile.call(target, source.source, source.flags);
    target.lastIndex = source.lastIndex;
  },
});

wrap<URL, string>({
  name: '$URL',
  class: URL,
  encode: (url) => url.href,
  decode: (href) => new URL(href),
  mutators: [
    'href',
    'protocol',
    'username',
    'password',
    'host',
    'hostname',
    'port',
    'pathname',
    'search',
    'hash',
  ],
});

for (const errorClass of [
  Error,
  AggregateError,
  EvalError,
  RangeError,
  ReferenceError,
  SyntaxError,
  TypeError,
  URIError,
]) {
  builtInTypes.add({ name: `$${errorClass.name}`, class: errorClass });
}

const builtInNames = new WeakMap<object, string | undefined>([
  [Buffer.prototype, 'Buffer'],
  [URL.prototype, 'URL'],
]);

/**
 * The name of the built-in class that has this prototype, from any realm. Undefined for a user's
 * class, even one that extends a built-in class or has the same name.
 */
export function builtInNameOf(prototype: object): string | undefined {
  if (!builtInNames.has(prototype)) {
    const owner: unknown = Object.getOwnPropertyDescriptor(prototype, 'constructor')?.value;
    const isNative =
      typeof owner === 'function' &&
      owner.prototype === prototype &&
      /^function \w+\(\) \{\s*\[native code\]\s*\}$/.test(Function.prototype.toString.call(owner));
    builtInNames.set(prototype, isNative ? owner.name : undefined);
  }
  return builtInNames.get(prototype);
}
