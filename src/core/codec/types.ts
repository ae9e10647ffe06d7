import { PerdureError } from '../../errors.js';

/** Any class, including an abstract one or one whose constructor is private. */
export interface Class<T> {
  readonly prototype: T;
  readonly name: string;
}

/**
 * Defines a class whose state is all in public fields. A change to one field is saved on its own,
 * as in a plain object.
 */
export interface FieldTypeDefinition<T extends object = object> {
  /** Stored with each value, so it must never change. It may not start with `$`. */
  name: string;
  /** The class itself. A subclass needs a registration of its own. */
  class: Class<T>;
  /** Stored with each value. */
  version?: number;
  /** For `perdure/tree`: the extension of the single file that holds the fields, such as `'csv'`. */
  format?: string;
  /** Must be absent. A definition with `encode` is a {@link WrappedTypeDefinition}. */
  encode?: undefined;
}

/**
 * Defines a class whose state is not all in public fields, such as one with `#private` members. The
 * whole instance is encoded and stored again after each change.
 */
export interface WrappedTypeDefinition<T extends object = object, State = unknown> {
  /** Stored with each value, so it must never change. It may not start with `$`. */
  name: string;
  /** The class itself. A subclass needs a registration of its own. */
  class: Class<T>;
  /** Stored with each value and passed to `decode`, so that the class can evolve. */
  version?: number;
  /** Gives the instance's whole state as a value that can be stored. */
  encode(value: T): State;
  /** Makes an instance from what `encode` gave, at the version that it was stored with. */
  decode(state: State, version: number | undefined): T;
  /** The methods that change an instance; each call is one commit. `[]` means immutable. */
  mutators: readonly (string | symbol)[];
  /** For `perdure/tree`: the extension of the single file that holds the state, such as `'csv'`. */
  format?: string;
}

/** Says how the instances of a class are stored: see {@link registerType}. */
export type TypeDefinition<T extends object = object, State = unknown> =
  FieldTypeDefinition<T> | WrappedTypeDefinition<T, State>;

/** A wrapped type's definition, with the extra members that only built-in types have. */
export interface WrappedType extends WrappedTypeDefinition {
  /**
   * Copies the state of `source` into `target`. If a type has this, its live values are real
   * instances and not proxies.
   */
  refill?: (target: object, source: object) => void;
  /** Instances cannot change, and so are handed out as they are. */
  isFrozen?: boolean;
}

export type Type = FieldTypeDefinition | WrappedType;

/** Maps each definition to its newest replacement. All definitions of one name share the same record. */
const lineages = new WeakMap<Type, { latest: Type }>();

/** The newest definition of a type, which differs from `type` only after a hot reload. */
export function latestOf<T extends Type>(type: T): T {
  // `add` links only types that are stored in the same way.
  return (lineages.get(type)?.latest as T | undefined) ?? type;
}

/** Types by name and by class. A store's own registry falls back to the global one. */
export class TypeRegistry {
  readonly #parent: TypeRegistry | undefined;
  readonly #byName = new Map<string, Type>();
  readonly #byPrototype = new WeakMap<object, Type>();

  constructor(parent?: TypeRegistry) {
    this.#parent = parent;
  }

  /**
   * Throws if the name belongs to another class, or the class has another name. A hot reload makes
   * a new class with the same class name, which counts as the same class unless `isStrict` is set.
   */
  check(type: Type, isStrict = false): void {
    const isSameClass = ({ class: known }: Type) =>
      known === type.class || (!isStrict && known.name !== '' && known.name === type.class.name);
    const clash = [this.#byName.get(type.name), this.#byPrototype.get(type.class.prototype)].find(
      (known) => known && (known.name !== type.name || !isSameClass(known)),
    );
    if (!clash) return;
    throw new PerdureError(
      'PERDURE_EXISTS',
      `Cannot register the class ${type.class.name} as '${type.name}': a class ${clash.class.name} is already registered as '${clash.name}'. Each class needs exactly one name, and no two may share it.`,
    );
  }

  /**
   * Registers a type. If it replaces an older class, that class's instances can still be stored,
   * using the older definition.
   */
  add(type: Type, isStrict = false): void {
    this.check(type, isStrict);
    const old = this.#byName.get(type.name);
    if (old && !old.encode === !type.encode) {
      const lineage = Object.assign(lineages.get(old) ?? {}, { latest: type });
      lineages.set(old, lineage).set(type, lineage);
    }
    this.#byName.set(type.name, type);
    this.#byPrototype.set(type.class.prototype, type);
  }

  /** The type of exactly this prototype: a subclass needs a registration of its own. */
  ofPrototype(prototype: object | null): Type | undefined {
    if (prototype === null) return undefined;
    return this.#byPrototype.get(prototype) ?? this.#parent?.ofPrototype(prototype);
  }

  named(name: string): Type | undefined {
    return this.#byName.get(name) ?? this.#parent?.named(name);
  }

  /** The type that reads a value stored field by field. */
  forFields(name: string, place?: () => string): FieldTypeDefinition {
    const type = this.named(name);
    if (type && !type.encode) return type;
    throw unknownType(name, type && 'without', place?.());
  }

  /** The type that reads a value stored through `encode`. */
  forWrapped(name: string, place?: () => string): WrappedType {
    const type = this.named(name);
    if (type?.encode) return type;
    throw unknownType(name, type && 'with', place?.());
  }
}

function unknownType(
  name: string,
  storedWith: 'with' | 'without' | undefined,
  place?: string,
): PerdureError {
  const subject = place === undefined ? 'This value' : `The value at ${place}`;
  const quoted = JSON.stringify(name);
  return new PerdureError(
    'PERDURE_UNKNOWN_TYPE',
    storedWith
      ? `${subject}, of type ${quoted}, was stored ${storedWith} encode and decode. Register ${quoted} the same way, and give the changed class a new name.`
      : `${subject} has the type ${quoted}, which is not registered here. Call registerType({ name: ${quoted}, class: ... }) before reading it.`,
  );
}
