import { PerdureError, quote } from '../../../errors.js';
import type { Format, FormatContext } from '../format.js';
import { rowsOf } from './columns.js';
import { shapeOf } from './shape.js';
import { stringifyTable } from './writer.js';

/** The format for CSV or TSV. It writes `usualDelimiter` by default, and reading detects the delimiter. */
export function tableFormat(extension: string, usualDelimiter: string): Format {
  return {
    extensions: [extension],
    encode: (value, context) => stringifyTable(value, usualDelimiter, checked(context)),
    decode: (bytes, context) => rowsOf(shapeOf(bytes, usualDelimiter, checked(context)), context),
    describe(file, context) {
      const shape = shapeOf(file.read(), usualDelimiter, checked(context));
      const columns = shape.names.filter((name) => name !== undefined);
      return { type: 'table', columns, rows: shape.rows.length };
    },
  };
}

/** Throws unless the options for tables are valid. */
function checked(context: FormatContext): FormatContext {
  const { decimal = '.', columns = [], text = true, missing = [], lineEnd = '\n' } = context;
  const isNames = (it: unknown) => Array.isArray(it) && it.every((n) => typeof n === 'string');
  let problem;
  if (decimal !== '.' && decimal !== ',') problem = `decimal is ${quote(decimal)}. Give '.' or ','`;
  if (!isNames(columns)) problem = `columns is ${quote(columns)}. Give a list of names`;
  if (text !== true && !isNames(text)) problem = `text is ${quote(text)}. Give names, or true`;
  if (!isNames(missing) || missing.some((it) => it !== it.trim()))
    problem = `missing is ${quote(missing)}. Give a list such as ['NA'], without spaces around a text`;
  if (lineEnd !== '\n' && lineEnd !== '\r\n')
    problem = `lineEnd is ${quote(lineEnd)}. Give '\\n' or '\\r\\n'`;
  for (const name of ['quotes', 'bom'] as const) {
    const { [name]: value = true } = context;
    if (typeof value !== 'boolean') problem = `${name} is ${quote(value)}. Give true or false`;
  }
  if (problem)
    throw new PerdureError(
      'PERDURE_INVALID',
      `Cannot use the options for ${context.path}: ${problem}.`,
    );
  return context;
}
