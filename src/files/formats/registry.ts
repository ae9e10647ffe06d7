import { basename } from 'node:path';
import { messageOf, PerdureError, quote } from '../../errors.js';
import type { FileSystem } from '../../storage/disk/file-system.js';
import { unescapeName } from '../../storage/disk/names.js';
import { openToRead, readStart } from '../../storage/disk/replace.js';
import { builtInFormats, bytesFormat } from './built-in.js';
import type { Description, Format, FormatOptions } from './format.js';
import { tooDeep } from './plain-data.js';

const EXTENSION = /^\.?[\w+-]+(\.[\w+-]+)*$/;

const normal = (extension: string) => extension.replace(/^\./, '').toLowerCase();

const formats = new Map(
  builtInFormats.flatMap((format) => format.extensions.map((each) => [each, format] as const)),
);

/**
 * Adds a format for `readFile`, `writeFile`, attachments, shelves, trees and models in this thread.
 * It replaces any earlier format for its extensions.
 */
export function registerFormat<T>(format: Format<T>): void {
  // A caller in JavaScript may pass anything.
  const { extensions, encode, decode, describe } = Object(format) as Record<string, unknown>;
  const isExtension = (each: unknown) => typeof each === 'string' && EXTENSION.test(each);
  if (!Array.isArray(extensions) || extensions.length === 0 || !extensions.every(isExtension)) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot register a format for ${quote(extensions)}: extensions must be a list such as ['.png'].`,
    );
  }
  if ([encode, decode, describe ?? String].some((each) => typeof each !== 'function')) {
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot register a format for ${extensions.join(', ')}: encode, decode and any describe must be functions.`,
    );
  }
  for (const extension of format.extensions) formats.set(normal(extension), format);
}

/** The format for a file's name or path: that of its longest known extension, or else bytes. */
export function formatFor(name: string, options: FormatOptions = {}): Format {
  if (options.format !== undefined) return formatNamed(options.format);
  // Unescape first: an extension can contain an escaped character, or the marker that keeps twins apart.
  const file = unescapeName(basename(name)).toLowerCase();
  for (let dot = file.indexOf('.'); dot >= 0; dot = file.indexOf('.', dot + 1)) {
    const format = formats.get(file.slice(dot + 1));
    if (format) return format;
  }
  return bytesFormat;
}

/** The format that the user named. Throws for an unknown name, so that a typo does not select raw bytes. */
export function formatNamed(extension: string): Format {
  const format = formats.get(normal(String(extension)));
  if (format) return format;
  throw new PerdureError(
    'PERDURE_INVALID',
    `There is no format ${quote(extension)}. Choose from ${[...formats.keys()].join(', ')}, or call registerFormat first.`,
  );
}

/** Encodes a value in the format for this file name. The result may share memory with the value. */
export function encodeFile(name: string, value: unknown, options: FormatOptions = {}): Buffer {
  const content = formatFor(name, options).encode(value, { ...options, path: name });
  if (typeof content === 'string' && content.isWellFormed()) return Buffer.from(content);
  if (ArrayBuffer.isView(content)) {
    return Buffer.from(content.buffer, content.byteOffset, content.byteLength);
  }
  throw new PerdureError(
    'PERDURE_UNSUPPORTED',
    `Cannot write ${name}: its format gave ${quote(content)}, which is neither bytes nor text that UTF-8 can hold.`,
  );
}

/** The value in a file's bytes. It may share memory with them. */
export function decodeFile(path: string, bytes: Buffer, options: FormatOptions = {}): unknown {
  return reading(path, () => formatFor(path, options).decode(bytes, { ...options, path }));
}

/** The name of a file's format, and that format's summary of it. Undefined if there is no file. */
export function describeFile(
  fs: FileSystem,
  path: string,
  options: FormatOptions = {},
): (Description & { format: string }) | undefined {
  const format = formatFor(path, options);
  const file = openToRead(fs, path);
  if (!file) return undefined;
  try {
    const size = file.size();
    const read = (length = size) => readStart(file, Math.min(length, size));
    const found = reading(path, () => format.describe?.({ size, read }, { ...options, path }));
    return { ...found, format: normal(format.extensions[0]) };
  } finally {
    file.close();
  }
}

/** Runs a format's code, and turns whatever it throws into a `PerdureError` with the path. */
function reading<T>(path: string, step: () => T): T {
  try {
    return step();
  } catch (error) {
    if (error instanceof PerdureError) throw error;
    if (messageOf(error).includes('call stack size')) throw tooDeep(path);
    throw new PerdureError('PERDURE_INVALID', `Cannot read ${path}: ${messageOf(error)}`, error);
  }
}
