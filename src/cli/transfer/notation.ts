// Reads the notation of exports: JSON that can spell every stored value. A type that JSON lacks is a
// tag, an object whose only name starts with `$`. docs/reference/cli.md lists the tags, and
// contents.ts writes them.
import { expectBinary } from '../../core/codec/binary.js';
import { builtInTypes } from '../../core/codec/built-in-types.js';
import { type Encoder, TOO_BIG } from '../../core/codec/encoder.js';
import { MAX_ELEMENTS, type Primitive, Tag } from '../../core/codec/format.js';
import { expect } from '../../core/codec/reader.js';
import {
  ATTACHMENT_TYPE,
  OUTER_ATTACHMENT_TYPE,
  readReference,
} from '../../core/state/attachment-reference.js';
import { Attachments } from '../../core/store/attachments.js';
import { quote } from '../../errors.js';
import { isJsonObject, type Json, type JsonObject } from '../../files/formats/json.js';
import { readPrimitive, tagOf } from '../../files/formats/primitives.js';
import { parseExactDate } from '../../files/formats/scalar-text.js';

export function readWholeNumber(json: Json | undefined, what: string): number {
  expect(typeof json === 'number' && Number.isSafeInteger(json) && json >= 0, what);
  return json;
}

export function readName(json: Json | undefined, what: string): string {
  expect(typeof json === 'string' && json !== '', what);
  return json;
}

/** Throws unless the JSON is an object whose names are all among `names`. */
export function readRecord(json: Json | undefined, ...names: string[]): Partial<JsonObject> {
  const wanted = `an object with ${names.map((name) => `"${name}"`).join(', ')}`;
  expect(isJsonObject(json), wanted);
  const odd = Object.keys(json).find((name) => !names.includes(name));
  if (odd !== undefined) expect(false, `${wanted}, and not ${quote(odd)}`);
  return json;
}

/**
 * Encodes the value that the notation spells. It needs no registered types, and refuses what could
 * not be read back.
 */
export function encodeNotation(encoder: Encoder, json: Json | undefined): void {
  if (Array.isArray(json)) return encodeArray(encoder, json);
  if (!isJsonObject(json)) return encoder.value(readPrimitive(json));
  const [tag, content] = tagOf(json) ?? ['$object', json];
  const encode = TAGS.get(tag);
  if (!encode) expect(false, `a known tag, and not ${quote(tag)}`);
  encode(encoder, content, json);
}

type Encode = (encoder: Encoder, content: Json, whole: Json) => void;

const primitive: Encode = (encoder, _content, whole) => encoder.value(readPrimitive(whole));

const TAGS = new Map(
  Object.entries<Encode>({
    $undefined: primitive,
    $number: primitive,
    $bigint: primitive,
    $object: (encoder, content) => encodeFields(encoder, content, false),
    $bare: (encoder, content) => encodeFields(encoder, content, true),
    $map: (encoder, content) => encodeKeyed(encoder, content, Tag.map),
    $set: (encoder, content) => encodeKeyed(encoder, content, Tag.set),
    $date: (encoder, content) => encoder.value(readDate(content)),
    $binary(encoder, content) {
      const { type, base64 } = readRecord(content, 'type', 'base64');
      const className = readName(type, 'the type of a binary value');
      const bytes = Buffer.from(typeof base64 === 'string' ? base64 : '', 'base64');
      expect(bytes.toString('base64') === base64, 'base64');
      expectBinary(className, bytes);
      encoder.binary(className, bytes);
    },
    $instance(encoder, content) {
      const record = readRecord(content, 'type', 'version', 'hidden', 'fields');
      const { name, version } = readType(record);
      const hidden = readList(record.hidden ?? []);
      expect(
        hidden.every((key) => typeof key === 'string'),
        'the names of the hidden fields',
      );
      if (name.startsWith('$')) builtInTypes.forFields(name);
      encoder.beginInstance(name, version, hidden);
      encodeFields(encoder, record.fields, false);
    },
    $wrapped(encoder, content) {
      const record = readRecord(content, 'type', 'version', 'state');
      const { name, version } = readType(record);
      // Check the state of a built-in type here. If the type refused it later, the stored
      // value could not be read.
      if (name === ATTACHMENT_TYPE) checkAttachment(record.state);
      else if (name === OUTER_ATTACHMENT_TYPE) checkOuterAttachment(record.state);
      else if (name.startsWith('$')) builtInTypes.forWrapped(name).decode(record.state, version);
      encoder.wrapped(record, name, version, () => encodeNotation(encoder, record.state));
    },
  }),
);

function checkAttachment(state: Json | undefined): void {
  expect(Array.isArray(state) && state.length === 5, 'the state of an attachment');
  readReference(state);
  Attachments.noteInUse();
}

function checkOuterAttachment(state: Json | undefined): void {
  const isAttachment = (json: Json) => {
    const [tag, content] = tagOf(json) ?? [];
    return tag === '$wrapped' && isJsonObject(content) && content.type === ATTACHMENT_TYPE;
  };
  const isRight = Array.isArray(state) && state.length > 1 && state.every(isAttachment);
  expect(isRight, 'an attachment, followed by those that it holds');
}

function readDate(json: Json): Date {
  if (json === null) return new Date(NaN);
  const date = typeof json === 'string' ? parseExactDate(json) : undefined;
  expect(date !== undefined, 'a date with its time zone, such as "2030-12-31T23:59:00.000Z"');
  return date;
}

function readType({ type, version }: Partial<JsonObject>): { name: string; version?: number } {
  const name = readName(type, 'the name of a type');
  return version === undefined
    ? { name }
    : { name, version: readWholeNumber(version, 'a version') };
}

function readList(json: Json): Json[] {
  expect(Array.isArray(json), 'an array');
  return json;
}

/** The number of holes that an element stands for, or 0 if it is a value. */
export function holesIn(json: Json | undefined): number {
  const [tag, content] = tagOf(json) ?? [];
  if (tag !== '$holes') return 0;
  const count = readWholeNumber(content, 'a number of holes');
  expect(count > 0 && count <= MAX_ELEMENTS, 'from 1 to 16 million holes');
  return count;
}

function encodeArray(encoder: Encoder, elements: Json[]): void {
  const length = elements.reduce<number>((sum, element) => sum + (holesIn(element) || 1), 0);
  encoder.enter(elements, length);
  encoder.out.tagged(Tag.array, length);
  let index = 0;
  for (const element of elements) {
    const holes = holesIn(element);
    encoder.at(index);
    index += holes || 1;
    if (holes === 0) encodeNotation(encoder, element);
    for (let i = 0; i < holes; i++) encoder.out.array(0);
    // A few characters can stand for millions of holes, so the size is checked after each group of them.
    if (holes > 0) checkSize(encoder);
  }
  encoder.leave();
}

function encodeFields(encoder: Encoder, fields: Json | undefined, isBare: boolean): void {
  expect(isJsonObject(fields), 'an object');
  const keys = Object.keys(fields);
  encoder.enter(fields, keys.length);
  const withKeys = encoder.beginObject(keys, isBare);
  for (const key of keys) {
    encoder.at(key);
    if (withKeys) encoder.value(key);
    encodeNotation(encoder, fields[key]);
  }
  encoder.leave();
}

function encodeKeyed(encoder: Encoder, content: Json, tag: number): void {
  const width = tag === Tag.map ? 2 : 1;
  const entries = readList(content).map((entry) => (width === 2 ? readList(entry) : [entry]));
  const seen = new Set<Primitive>();
  encoder.enter(entries, entries.length);
  encoder.out.tagged(tag, width * entries.length);
  for (const entry of entries) {
    expect(entry.length === width, 'a key and a value');
    const key = readPrimitive(entry[0]);
    encoder.at(key);
    expect(!seen.has(key), 'each key only once');
    seen.add(key);
    encoder.value(key);
    if (width === 2) encodeNotation(encoder, entry[1]);
  }
  encoder.leave();
}

function checkSize(encoder: Encoder): void {
  if (encoder.out.length > encoder.maxBytes) encoder.refuse(TOO_BIG, 'PERDURE_LIMIT');
}
