import type * as Jsonc from 'jsonc-parser';
import type * as Yaml from 'yaml';

/**
 * The packages that `loadPackage` may load, with their types. This file is never run or bundled.
 * File tracers, such as that of Next.js, read it and copy what it names.
 */
export const packages = {
  '@decimalturn/toml-patch': () =>
    require('@decimalturn/toml-patch') as typeof import('@decimalturn/toml-patch'),
  'async-mutex': () => require('async-mutex') as typeof import('async-mutex'),
  'csv-parse/sync': () => require('csv-parse/sync') as typeof import('csv-parse/sync'),
  'csv-stringify/sync': () => require('csv-stringify/sync') as typeof import('csv-stringify/sync'),
  'jsonc-parser': () => require('jsonc-parser') as typeof Jsonc,
  'proper-lockfile': () => require('proper-lockfile') as typeof import('proper-lockfile'),
  'smol-toml': () => require('smol-toml') as typeof import('smol-toml'),
  yaml: () => require('yaml') as typeof Yaml,
  // These may be missing, also where perdure is compiled.
  'fs-ext-extra-prebuilt': () => require('fs-ext-extra-prebuilt') as unknown,
  koffi: () => require('koffi') as unknown,
  pg: () => require('pg') as typeof import('pg'),
};

/** Files that are loaded by a computed name, which a tracer cannot follow. */
export const files = () => [
  require.resolve('./postgres-worker.cjs'),
  require.resolve('@koromix/koffi-linux-x64/linux_x64/koffi.node'),
  require.resolve('@koromix/koffi-linux-x64/musl_x64/koffi.node'),
  require.resolve('@koromix/koffi-linux-arm64/linux_arm64/koffi.node'),
  require.resolve('@koromix/koffi-linux-arm64/musl_arm64/koffi.node'),
  require.resolve('@koromix/koffi-darwin-x64/darwin_x64/koffi.node'),
  require.resolve('@koromix/koffi-darwin-arm64/darwin_arm64/koffi.node'),
  require.resolve('@koromix/koffi-win32-x64/win32_x64/koffi.node'),
  require.resolve('@koromix/koffi-win32-arm64/win32_arm64/koffi.node'),
  require.resolve('@koromix/koffi-win32-ia32/win32_ia32/koffi.node'),
];
