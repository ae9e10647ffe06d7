import type { StandardSchemaV1 } from '@standard-schema/spec';
import { Refusal, withEncoder } from '../../core/codec/encoder.js';
import { isPrimitive } from '../../core/codec/format.js';
import { isPlainObject, type PlainObject } from '../../core/codec/plain-object.js';
import { unpack } from '../../core/codec/reader.js';
import { globalTypes } from '../../core/codec/register.js';
import { Shapes } from '../../core/codec/shapes.js';
import { TypeRegistry } from '../../core/codec/types.js';
import { decode } from '../../core/state/decode.js';
import { plain } from '../../core/state/plain.js';
import { invalid, messageOf, PerdureError, quote } from '../../errors.js';
import {
  patchFileData,
  type PatchPurpose,
  provenanceAsRead,
} from '../documents/patch-file-data.js';
import { mapProvenance, type Provenance } from '../documents/provenance.js';
import { fieldOf, isSame } from '../documents/values.js';
import { setField } from '../formats/plain-data.js';
import { type Blueprint, FieldMismatch, type SourceText, theField } from './blueprint.js';
import { ClassBlueprint } from './class-blueprint.js';
import { fromData, mapFields, toData, type ToDataOptions, typeOf } from './data.js';
import type { Converter, ModelOptions } from './options.js';
import { SchemaBlueprint } from './schema-blueprint.js';
import { NO_TEXT } from './spellings.js';

/** One state of an object, in both forms: the `value` that the user sees, and the `data` in its file. */
export interface Version {
  value: PlainObject;
  data: PlainObject;
  /** The indexes that the list elements in `data` had in the previous version. */
  provenance?: Provenance;
}

/** Turns the data in a file into an object of a model, and a changed object back into data. */
export class Mapping {
  readonly types = new TypeRegistry(globalTypes);
  readonly blueprint: Blueprint;
  readonly #keyFields: readonly string[];
  readonly #options: ModelOptions;
  readonly #converters: Map<string, Converter>;
  /** The settings with which to try writing a value, from the most readable to the most explicit. */
  readonly #toDataOptions: ToDataOptions[];
  readonly #isToml: boolean;

  constructor(source: unknown, keyFields: string[], format: string, options: ModelOptions) {
    const { types } = this;
    this.#keyFields = keyFields;
    this.#options = options;
    this.#converters = new Map(Object.entries(options.converters ?? {}) as [string, Converter][]);
    this.#isToml = format === 'toml';
    if ('~standard' in Object(source)) {
      this.blueprint = new SchemaBlueprint(source as StandardSchemaV1, keyFields);
    } else if (typeof source === 'function' && source.prototype) {
      const converted = new Set(this.#converters.keys());
      this.blueprint = new ClassBlueprint(source as new () => object, types, converted);
    } else throw invalid(`defineModel needs a class or a Standard Schema, not ${quote(source)}.`);
    const { sample } = this.blueprint;
    const tagging = { types, knowsDates: false, holdsDates: this.#isToml };
    this.#toDataOptions = sample ? [tagging] : [{ ...tagging, knowsDates: true }, tagging];
    for (const name of [...this.#converters.keys(), ...(options.fields ?? [])]) {
      if (!sample || options.infer || Object.hasOwn(sample, name) || keyFields.includes(name))
        continue;
      throw invalid(`The options name a field ${quote(name)}, which the class does not have.`);
    }
    if (sample) this.#adoptConverted(sample);
  }

  /** The object for a file's data and the key in its path. Throws a {@link FieldMismatch}. */
  read(data: PlainObject, key: PlainObject, sourceText: SourceText): PlainObject {
    const fields = this.#decodeAll(data);
    for (const name of this.#keyFields) fields[name] = key[name];
    const value = this.#complete(fields, sourceText);
    if (this.#converters.size > 0) this.#adoptConverted(value);
    return value;
  }

  /** Converts the values in a path to numbers where the class's default is a number. */
  keyFrom(pathValues: PlainObject): PlainObject {
    const { sample = {} } = this.blueprint;
    return mapFields(pathValues, (text, name) =>
      typeof sample[name] === 'number' ? Number(text) : text,
    );
  }

  /** `value`, plus the memory-only fields of `from`: those that the option `fields` leaves out. */
  withMemoryOnlyFields(value: PlainObject, from: PlainObject): PlainObject {
    if (!this.#options.fields) return value;
    const isUnsaved = ([name]: [string, unknown]) =>
      !this.#isSaved(name) && !this.#keyFields.includes(name);
    return { ...value, ...Object.fromEntries(Object.entries(from).filter(isUnsaved)) };
  }

  /** A deep copy of the caller's fields. */
  copyOf(given: PlainObject): PlainObject {
    // Adding an id to a copy made with `{ ...given }` is several times slower.
    const copy = mapFields(given, (value) => value);
    if (Object.values(copy).every(isPrimitive)) return copy;
    this.#adoptConverted(given);
    return withEncoder((encoder) => {
      try {
        encoder.start(this.types, undefined, 0).value(copy);
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        throw new PerdureError(
          error.code,
          `Cannot store ${theField(error.path)}: ${error.message}.`,
        );
      }
      return plain(
        decode(unpack(encoder.out.toPacked()), new Shapes(), 0),
        this.types,
      ) as PlainObject;
    });
  }

  /**
   * Validates `fields`, and finds data that reads back as the same object. With `old`, what has not
   * changed keeps its form in the file. Throws a {@link FieldMismatch} if there is no such data.
   */
  write(fields: PlainObject, old?: Version, provenance?: Provenance): Version {
    const input = this.#asInput(fields, old, provenance);
    const value = this.#complete(input);
    for (const name of Object.keys(fields)) {
      if (fields[name] === undefined || Object.hasOwn(value, name)) continue;
      throw new FieldMismatch(
        `${theField([name])} is not part of the model. Add it, or give the option infer`,
      );
    }
    const ignored = this.blueprint.ignored?.(fields, input, value);
    if (ignored) throw new FieldMismatch(`${theField(ignored)} is not part of the model. Add it`);
    if (!old && this.#isFlat(value, fields)) {
      return {
        value,
        data: this.#trimmed(this.#encode(value, this.#toDataOptions[0]), value, old),
      };
    }
    let lost = '';
    // A schema with transforms may not accept its own output. In that case, save its input.
    for (const source of [value, input]) {
      const before = old && (source === value ? old.value : this.#asInput(old.value, old));
      const provenanceOfSource =
        source === value ? provenanceAsRead(fields, value, provenance) : provenance;
      for (const writing of this.#toDataOptions) {
        let next: Version = { value: source, data: this.#encode(source, writing) };
        if (before)
          next = this.#patch({ ...old, value: before }, next, writing, 'edit', provenanceOfSource);
        const back = this.#readBack(next.data, value);
        if (typeof back !== 'string') {
          return { ...next, value: back, data: this.#trimmed(next.data, back, old) };
        }
        lost ||= back;
      }
    }
    throw new FieldMismatch(lost);
  }

  /**
   * Replaces `old` with `fresh`. The file's unknown keys stay, and unchanged values keep
   * their form in the file.
   */
  replace(old: Version, fresh: Version): Version {
    const known = this.#encode(old.value, this.#toDataOptions[0]);
    const unknown = Object.entries(old.data).filter(([name]) => !Object.hasOwn(known, name));
    // Under `defaults: false`, `fresh` omits values that equal their default. Keep those that the file has.
    const staying = Object.entries(known).filter(
      ([name]) =>
        Object.hasOwn(old.data, name) && isSame(old.value[name], fresh.value[name], this.types),
    );
    const wanted = { ...fresh, data: { ...Object.fromEntries(staying), ...fresh.data } };
    const choices = [
      this.#patch(old, wanted, this.#toDataOptions[0], 'replacement'),
      { ...fresh, data: { ...Object.fromEntries(unknown), ...fresh.data } },
    ];
    // With a schema that transforms, equal values need not come from equal data. So check that the chosen
    // data reads back as `fresh.value`.
    return choices.find(({ data }) => this.#readBack(data, fresh.value) === fresh.value) ?? fresh;
  }

  /** `next`, but everything that has not changed since `old` keeps the form that it has in the file. */
  #patch(
    old: Version,
    next: Version,
    writing: ToDataOptions,
    purpose: PatchPurpose,
    followed?: Provenance,
  ): Version {
    const was = this.#encode(old.value, writing);
    // A converter may round the old and the new value to the same data, while the file holds
    // something else. Compare with the file, so that the change is written.
    for (const name of this.#converters.keys()) {
      if (!isPrimitive(next.data[name]) || !Object.hasOwn(was, name)) continue;
      if (!isSame(old.value[name], next.value[name], this.types)) was[name] = old.data[name];
    }
    // A converter may also reorder a list, so the provenance of its field cannot be trusted.
    const known =
      followed &&
      mapProvenance(followed, (name, part) =>
        this.#converters.has(String(name)) ? undefined : part,
      );
    const { data, provenance } = patchFileData(old.data, was, next.data, purpose, known);
    return { value: next.value, data: data as PlainObject, provenance };
  }

  /** Whether `value` has only primitives that are sure to read back, so that no trial read is needed. */
  #isFlat(value: PlainObject, given: PlainObject): boolean {
    const isKept = (name: string) =>
      isPrimitive(value[name]) && (this.blueprint.sample || value[name] === given[name]);
    return this.#converters.size === 0 && Object.keys(value).every(isKept);
  }

  /**
   * The input for validating `fields`. A schema may not accept its own output, so it gets each
   * unchanged value as the file has it.
   */
  #asInput(fields: PlainObject, old: Version | undefined, provenance?: Provenance): PlainObject {
    if (!old || this.blueprint.sample) return fields;
    const stored = this.#decodeAll(old.data);
    const input = patchFileData(stored, old.value, fields, 'input', provenance).data as PlainObject;
    for (const name of Object.keys(fields)) {
      if (!this.#isSaved(name)) setField(input, name, fields[name]);
    }
    return input;
  }

  /**
   * Tries reading `data`. Returns `value` if that is the result, or a copy with the rounded values
   * if a converter rounds. Otherwise returns a message about the field that would differ.
   */
  #readBack(data: PlainObject, value: PlainObject): PlainObject | string {
    const tagging = this.#toDataOptions[this.#toDataOptions.length - 1];
    try {
      const read = this.read(data, value, NO_TEXT);
      const back = this.#encode(read, tagging);
      const wanted = this.#encode(value, tagging);
      const names = Object.keys({ ...wanted, ...back });
      const lost = names.find((name) => !isSame(fieldOf(back, name), fieldOf(wanted, name)));
      if (lost === undefined) return this.#withConverted(value, read);
      const cure = this.#converters.has(lost)
        ? "Let its converter's decode undo what encode does"
        : 'Give it a converter';
      return `${theField([lost])} would not be read back as it is. ${cure}`;
    } catch (error) {
      if (error instanceof FieldMismatch)
        return `once saved, ${error.message}. Give it a converter`;
      throw error;
    }
  }

  #withConverted(value: PlainObject, read: PlainObject): PlainObject {
    const isRounded = (name: string) =>
      this.#isSaved(name) && !isSame(fieldOf(value, name), fieldOf(read, name), this.types);
    const rounded = [...this.#converters.keys()].filter(isRounded);
    if (rounded.length === 0) return value;
    return mapFields(value, (field, name) => (rounded.includes(name) ? read[name] : field));
  }

  /**
   * Omits values that equal their default, under `defaults: false`. TOML has no `null`, so there a `null`
   * that is the field's default is always omitted.
   */
  #trimmed(data: PlainObject, value: PlainObject, old: Version | undefined): PlainObject {
    const { defaults = true } = this.#options;
    if (defaults && !this.#isToml) return data;
    for (const name of Object.keys(data)) {
      const { [name]: stored, ...others } = data;
      const isAsWritten = old && isSame(fieldOf(old.data, name), stored);
      if (isAsWritten || (defaults && stored !== null)) continue;
      if (this.#readBack(others, value) === value) data = others;
    }
    return data;
  }

  /** Validates fields. Adds the key fields that the blueprint lacks and, under `infer`, all unknown keys. */
  #complete(fields: PlainObject, sourceText?: SourceText): PlainObject {
    const value = this.blueprint.check(fields, sourceText);
    for (const name of this.#options.infer ? Object.keys(fields) : this.#keyFields) {
      // A key in a file must not hide a method of the class.
      const isNew = !Object.hasOwn(value, name) && !(name in this.blueprint.prototype);
      if (isNew && fields[name] !== undefined) value[name] = fields[name];
    }
    return value;
  }

  #isSaved(name: string): boolean {
    return !this.#keyFields.includes(name) && (this.#options.fields?.includes(name) ?? true);
  }

  #encode(value: PlainObject, writing: ToDataOptions): PlainObject {
    const { sample } = this.blueprint;
    const data: PlainObject = {};
    for (const name of Object.keys(value)) {
      const field = value[name];
      if (field === undefined || !this.#isSaved(name)) continue;
      const converter = field === null ? undefined : this.#converters.get(name);
      const item = converter
        ? toData(
            converter.encode(field),
            undefined,
            this.#toDataOptions[this.#toDataOptions.length - 1],
          )
        : toData(field, sample && fieldOf(sample, name), writing);
      setField(data, name, item);
    }
    return data;
  }

  #decodeAll(data: PlainObject): PlainObject {
    const fields: PlainObject = {};
    for (const name of Object.keys(data)) {
      if (this.#isSaved(name)) setField(fields, name, this.#decode(name, data[name]));
    }
    return fields;
  }

  #decode(name: string, data: unknown): unknown {
    const converter = data === null ? undefined : this.#converters.get(name);
    if (!converter && isPrimitive(data)) return data;
    try {
      const value = fromData(data, this.types);
      return converter ? converter.decode(value) : value;
    } catch (error) {
      throw new FieldMismatch(`${theField([name])} cannot be decoded (${messageOf(error)})`, {
        cause: error,
      });
    }
  }

  /**
   * Registers the classes of values that have a converter, so that the user need not. Their
   * instances count as immutable.
   */
  #adoptConverted(fields: PlainObject): void {
    for (const [name, converter] of this.#converters) {
      const value = fieldOf(fields, name);
      if (isPrimitive(value) || isPlainObject(value) || typeOf(value, this.types)) continue;
      const owner = value.constructor;
      if (ArrayBuffer.isView(value) || [Array, Map, Set].some((each) => each === owner)) continue;
      this.types.add({
        name: owner.name,
        class: owner,
        encode: (instance) => converter.encode(instance),
        decode: (state) => converter.decode(state) as object,
        mutators: [],
      });
    }
  }
}
