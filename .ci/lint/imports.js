// What a source file imports, for the two rules beside this file.
import { readFileSync, statSync } from 'node:fs';
import { join, posix, relative, sep } from 'node:path';
import ts from 'typescript';

const SRC = join(import.meta.dirname, '../../src');

/** A module's name is its path below src/ without the extension, such as `core/live/keyed`. */
export const moduleAt = (path) => relative(SRC, path).replaceAll(sep, '/').replace(/\.ts$/, '');

const resolve = (from, specifier) => posix.join(from, '..', specifier).replace(/\.js$/, '');

/** Returns ESLint visitors that call `check` for every import, including type imports and `import()`. */
export function onEachImport(from, check) {
  function visit(node) {
    const specifier = String(node.source?.value);
    check(node, specifier.startsWith('.') ? resolve(from, specifier) : undefined, specifier);
  }
  return {
    'ImportDeclaration, ImportExpression, TSImportType': visit,
    'ExportAllDeclaration, ExportNamedDeclaration': visit,
  };
}

const cache = new Map();

/** The modules of src/ that a module imports, according to its saved file. */
export function importsOf(name) {
  const path = join(SRC, `${name}.ts`);
  const modified = statSync(path, { throwIfNoEntry: false })?.mtimeMs;
  if (modified === undefined) return [];
  if (cache.get(name)?.modified !== modified) {
    const imports = ts
      .preProcessFile(readFileSync(path, 'utf8'))
      .importedFiles.filter(({ fileName }) => fileName.startsWith('.'))
      .map(({ fileName }) => resolve(name, fileName));
    cache.set(name, { modified, imports });
  }
  return cache.get(name).imports;
}
