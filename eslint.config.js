import { join, relative } from 'node:path';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';

// What is in src/ may import only from the rows after its own, so not from its neighbours in a row.
const layers = [
  ['cli', 'index'],
  ['shelf', 'tree', 'models', 'keyv', 'queue', 'postgres'],
  ['documents'],
  ['collections'],
  ['store'],
  ['formats'],
  ['live'],
  ['state'],
  ['journal'],
  ['codec'],
  ['disk'],
  ['bytes'],
  ['errors', 'steps'],
  ['deferred'],
];
// These may not import the folders that do I/O either, and the journal cannot decode a payload.
const alsoBanned = {
  live: ['journal', 'disk'],
  state: ['journal', 'disk'],
  codec: ['disk'],
  journal: ['codec'],
};

const layerOf = (path) => relative(join(import.meta.dirname, 'src'), path).split(/[\\/.]/)[0];
const depthOf = (layer) => layers.findIndex((row) => row.includes(layer));

/** Resolves each import, so that it holds at any depth of folders, and for `import()` too. */
const layering = {
  create({ filename, report }) {
    const from = layerOf(filename);
    function check(node) {
      const name = String(node.source?.value);
      if (/^perdure(\/|$)/.test(name)) return report({ node, message: 'Use a relative path.' });
      if (!name.startsWith('.')) return;
      const to = layerOf(join(filename, '..', name));
      if (to === from || (depthOf(to) > depthOf(from) && !alsoBanned[from]?.includes(to))) return;
      report({ node, message: `${from} may not import ${to}: see docs/architecture.md.` });
    }
    return {
      Program(node) {
        if (depthOf(from) < 0) report({ node, message: `Give ${from} a place among the layers.` });
      },
      'ImportDeclaration, ImportExpression, TSImportType': check,
      'ExportAllDeclaration, ExportNamedDeclaration': check,
    };
  },
};

export default defineConfig(
  { ignores: ['build', 'dist', 'coverage'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { layering } } },
    rules: { 'local/layering': 'error' },
  },
  // The collections declare the members that their prototypes get from tables.
  {
    files: ['src/collections/{dict,list,set}.ts'],
    rules: { '@typescript-eslint/no-unsafe-declaration-merging': 'off' },
  },
  { files: ['src/disk/on-demand.ts'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  // The build copies an export's value into the files that import it.
  {
    files: ['src/**/*.ts'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector: 'ExportNamedDeclaration > VariableDeclaration[kind!=const]',
          message: 'Other files of the build would not see it change. Export a function instead.',
        },
      ],
    },
  },
  // Holes in arrays are values that the tests must be able to write down.
  { files: ['test/**'], rules: { 'no-sparse-arrays': 'off' } },
  {
    files: ['test/**'],
    rules: {
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'CallExpression[callee.object.name=assert][callee.property.name=/^(throws|rejects)$/][arguments.length=1]',
          message: 'Say which error is expected, or a mistake in the test passes for it.',
        },
      ],
    },
  },
  {
    files: ['src/**/*.ts'],
    // Pipes and the standard streams have no offsets, so the FileSystem interface cannot serve them.
    ignores: ['src/disk/**', 'src/cli/streams.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^(node:)?fs(/|$)', message: 'Use the FileSystem interface.' }] },
      ],
    },
  },
);
