import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { circles } from './.ci/lint/circles.js';
import { layers } from './.ci/lint/layers.js';

export default defineConfig(
  { ignores: ['build', 'dist', 'coverage'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { local: { rules: { layers, circles } } },
    rules: { 'local/layers': 'error', 'local/circles': 'error' },
  },
  // The collections use interface merging to declare methods that are added to their prototypes at run time.
  {
    files: ['src/core/collections/store.ts'],
    rules: { '@typescript-eslint/no-unsafe-declaration-merging': 'off' },
  },
  {
    files: ['src/storage/disk/on-demand.ts'],
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  // The build copies an export's value into the files that import it, so they would miss a reassignment.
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
  // The tests need array literals with holes.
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
    ignores: ['src/storage/disk/**', 'src/cli/streams.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [{ regex: '^(node:)?fs(/|$)', message: 'Use the FileSystem interface.' }] },
      ],
    },
  },
);
