import { isPrimitive, type Primitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { checkDefinition } from '../../core/codec/register.js';
import type { TypeRegistry } from '../../core/codec/types.js';
import { invalid, messageOf, quote } from '../../errors.js';
import { fieldOf } from '../documents/values.js';
import { nameOf, setField } from '../formats/plain-data.js';
import { parseBoolean, parseDate, parseInteger, parseNumber } from '../formats/scalar-text.js';
import { type Blueprint, FieldMismatch, type SourceText, theField } from './blueprint.js';
import { elementOf, mapFields, typeOf } from './data.js';
import { sampling, SOME_DATE } from './optional-date.js';

/** The blueprint of a model that is a class. Its field initialisers give the defaults, and so the types. */
export class ClassBlueprint implements Blueprint {
  readonly prototype: object;
  readonly sample: PlainObject;
  readonly #make: () => PlainObject;
  readonly #types: TypeRegistry;
  readonly #unchecked: ReadonlySet<string>;

  /** `unchecked` names the fields that have converters. Classes among the defaults are added to `types`. */
  constructor(owner: new () => object, types: TypeRegistry, unchecked: ReadonlySet<string>) {
    this.prototype = owner.prototype as object;
    // A spread would copy too, but adding the path's fields to a spread copy is several times slower.
    this.#make = () => mapFields(new owner(), (value) => value);
    this.#types = types;
    this.#unchecked = unchecked;
    this.sample = sampling(this.#make);
    for (let at: unknown = owner; typeof at === 'function'; at = Object.getPrototypeOf(at)) {
      if (!/\bthis\.#/.test(String(at))) continue;
      throw invalid(`The class ${owner.name} has #private members. Make them public.`);
    }
    for (const [name, value] of Object.entries(this.sample)) {
      if (typeof value === 'function') {
        throw invalid(`The field ${name} of ${owner.name} holds a function. Make it a method.`);
      }
      if (!unchecked.has(name)) adoptClasses(value, types);
    }
  }

  check(fields: PlainObject, sourceText?: SourceText): PlainObject {
    const result = this.#make();
    for (const name of Object.keys(result)) {
      const value = fieldOf(fields, name);
      if (value === undefined) continue;
      const sample = this.sample[name];
      const isReady = this.#unchecked.has(name) || isOfSameKind(value, sample);
      result[name] = isReady
        ? value
        : new Coercion(this.#types, sourceText).child(name, value, sample, result[name]);
    }
    return result;
  }
}

function isOfSameKind(value: unknown, sample: unknown): boolean {
  return typeof value === typeof sample && typeof value !== 'object';
}

/**
 * Registers the classes found in a default value, so that users need not. Such a class must keep its
 * state in public fields.
 */
function adoptClasses(value: unknown, types: TypeRegistry): void {
  if (isPrimitive(value) || typeOf(value, types)?.encode || ArrayBuffer.isView(value)) return;
  const isKeyed = value instanceof Map || value instanceof Set;
  if (!isKeyed && !Array.isArray(value) && !isPlainObject(value) && !typeOf(value, types)) {
    const owner = value.constructor;
    types.add(checkDefinition({ name: owner.name, class: owner }));
  }
  for (const inner of isKeyed ? value.values() : Object.values(value)) {
    adoptClasses(inner, types);
  }
}

/** Gives a value the type of its default, where only one reading is possible. */
class Coercion {
  readonly #types: TypeRegistry;
  readonly #sourceText: SourceText | undefined;
  readonly #keys: Primitive[] = [];

  constructor(types: TypeRegistry, sourceText: SourceText | undefined) {
    this.#types = types;
    this.#sourceText = sourceText;
  }

  /**
   * `sample` shows the type, and `defaults` has the values for missing keys. An element of a default
   * list shows the type of the list's elements, but gives them no default values.
   */
  child(key: Primitive, value: unknown, sample: unknown, defaults?: unknown): unknown {
    this.#keys.push(key);
    const result = this.#value(value, sample, defaults);
    this.#keys.pop();
    return result;
  }

  #value(value: unknown, sample: unknown, defaults: unknown): unknown {
    if (sample === undefined || sample === null || isOfSameKind(value, sample)) return value;
    if (typeof sample !== 'object') return this.#primitive(value, typeof sample);
    // A name with nothing after it is how people write an empty list or object in YAML.
    const isBlank = value === null && this.#sourceText !== undefined;
    if (Array.isArray(sample) || sample instanceof Set) {
      const items = isBlank ? [] : value;
      if (!Array.isArray(items) && !(items instanceof Set)) return this.#refuse(value, 'a list');
      const element = elementOf(sample);
      const list = [...(items as unknown[])].map((item, i) => this.child(i, item, element));
      return sample instanceof Set ? new Set(list) : list;
    }
    const fields = isBlank ? {} : value;
    if (sample instanceof Map) {
      const entries = isPlainObject(fields) ? Object.entries(fields) : fields;
      if (entries === fields && !(entries instanceof Map)) return this.#refuse(value, 'an object');
      const element = elementOf(sample);
      const pairs = [...(entries as Iterable<[Primitive, unknown]>)];
      return new Map(pairs.map(([key, item]) => [key, this.child(key, item, element)]));
    }
    const type = typeOf(sample, this.#types);
    const given = typeOf(value, this.#types);
    if (sample === SOME_DATE && (value === null || value === '')) return undefined;
    if (sample instanceof Date) return this.#date(value);
    if (type?.encode) {
      if (given) return given === type ? value : this.#refuse(value, `a ${type.class.name}`);
      const inner = typeOf(defaults, this.#types) === type && type.encode(defaults as object);
      const state = this.#value(value, type.encode(sample), inner);
      try {
        return type.decode(state, undefined);
      } catch (error) {
        return this.#refuse(value, `a ${type.class.name} (${messageOf(error)})`);
      }
    }
    // Another registered class, such as a subclass, has fields of its own.
    if (type ? given && given !== type && !given.encode : !isPlainObject(sample)) return value;
    if (!isPlainObject(fields) && !(given && !given.encode))
      return this.#refuse(value, 'an object');
    const result = this.#fields(
      fields as PlainObject,
      sample as PlainObject,
      Object(defaults) as PlainObject,
    );
    return Object.setPrototypeOf(result, (type ?? given)?.class.prototype ?? Object.prototype);
  }

  #fields(fields: PlainObject, sample: PlainObject, defaults: PlainObject): PlainObject {
    const result = mapFields(defaults, (value) => value);
    for (const [name, value] of Object.entries(fields)) {
      if (value === undefined) continue;
      setField(
        result,
        name,
        this.child(name, value, fieldOf(sample, name), fieldOf(defaults, name)),
      );
    }
    return result;
  }

  #date(value: unknown): Date {
    if (value instanceof Date) return value;
    // A parser returns an unquoted 20240610 as a number, so accept that. A number that the program
    // assigned is refused, since it could mean milliseconds.
    const isDigits =
      typeof value === 'number' && this.#sourceText?.isSpelledPlainly(this.#keys, value);
    const date = typeof value === 'string' || isDigits ? parseDate(String(value)) : undefined;
    return date ?? this.#refuse(value, 'a date such as 2024-06-10 or 2024-06-10T12:00:00Z');
  }

  #primitive(value: unknown, kind: string): unknown {
    const text = isPrimitive(value) && value !== null ? String(value).trim() : '';
    if (kind === 'boolean') return parseBoolean(text) ?? this.#refuse(value, 'true or false');
    if (kind === 'bigint') return parseInteger(text) ?? this.#refuse(value, 'a whole number');
    if (kind === 'number') return parseNumber(text) ?? this.#refuse(value, 'a number');
    if (value === null && this.#sourceText) return '';
    if (text === '') return this.#refuse(value, 'a string');
    if (typeof value === 'number' && !Number.isFinite(value))
      return this.#refuse(value, 'a string in quotes');
    const keepsItsSpelling = this.#sourceText?.isSpelledPlainly(this.#keys, value) ?? true;
    return keepsItsSpelling ? text : this.#refuse(value, 'a string in quotes');
  }

  #refuse(value: unknown, wanted: string): never {
    const what = isPrimitive(value) ? quote(value) : nameOf(value);
    throw new FieldMismatch(`${theField(this.#keys)} must be ${wanted}, not ${what}`);
  }
}
