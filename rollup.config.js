// Turns the compiler's output in build/ into dist/. "The build" in docs/architecture.md has the layout.
import { createHash } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { isAbsolute, posix, relative, resolve, sep } from 'node:path';
import { asEntryPoint, asSharedCommonJs, withCommonJsImports } from './rollup.modules.js';

const manifest = JSON.parse(readFileSync('package.json', 'utf8'));
const modules = readdirSync('src', { recursive: true })
  .filter((name) => name.endsWith('.ts') && !name.endsWith('.d.ts'))
  .map((name) => name.slice(0, -3).replaceAll(sep, '/'))
  .sort();
const entryPoints = Object.values(manifest.exports).flatMap((it) =>
  it.import ? [posix.relative('dist', it.import.default)] : [],
);

const STUB = '\0stub:';
/** These are found by their path at run time, so each is a file of its own. */
const LONE_FILES = {
  'storage/disk/on-demand': 'on-demand',
  'storage/postgres/worker': 'postgres-worker',
};
const nameOf = (id) => relative('build', id).slice(0, -3).replaceAll(sep, '/');
/** `queue` for `queue/jobs`, and `shelf` for `files/shelf/entry`. */
const folderOf = (name) => posix.dirname(name).split('/').slice(0, 2).at(-1);
const isOfCli = (name) => name.startsWith('cli/');

/** Identifies this build. Two copies of perdure in one thread share their code only if their ids are equal. */
function buildId() {
  const hash = createHash('sha256');
  for (const name of modules) hash.update(readFileSync(`build/${name}.js`));
  for (const file of ['rollup.config.js', 'rollup.modules.js']) hash.update(readFileSync(file));
  return `perdure@${manifest.version}+${hash.digest('hex').slice(0, 16)}`;
}

function importedBy(id, getModuleInfo, found = new Set([id])) {
  for (const each of getModuleInfo(id).importedIds) {
    if (!found.has(each)) importedBy(each, getModuleInfo, found.add(each));
  }
  return found;
}

let core;

/** Node takes longer to open a hundred modules than to run them, so they are joined. */
function chunkOf(id, { getModuleInfo }) {
  if (id.startsWith(STUB) || isOfCli(nameOf(id))) return undefined;
  core ??= importedBy(resolve('build/index.js'), getModuleInfo);
  const hasOnlyTypes = getModuleInfo(id).exports.length === 0;
  return LONE_FILES[nameOf(id)] ?? (core.has(id) || hasOnlyTypes ? 'core' : folderOf(nameOf(id)));
}

const sources = {
  name: 'sources',
  resolveId: (id) => (id.startsWith(STUB) ? id : null),
  load(id) {
    if (id.startsWith(STUB))
      return `export * from ${JSON.stringify(resolve(`build/${id.slice(STUB.length)}.js`))};`;
    const map = JSON.parse(readFileSync(`${id}.map`, 'utf8'));
    const code = readFileSync(id, 'utf8').replace('= PERDURE_VERSION;', `= '${manifest.version}';`);
    if (code.startsWith('#!')) return { code, map };
    const title = `// Source: ${nameOf(id)}\n`;
    return { code: title + code, map: { ...map, mappings: `;${map.mappings}` } };
  },
};

const id = buildId();

const commonJs = {
  name: 'commonjs',
  renderChunk(code, { fileName }) {
    const emit = (name, source) => this.emitFile({ type: 'asset', fileName: name, source });
    const chunk = { code, program: this.parse(code) };
    // The rewrites keep the code on its lines, so the source map stays valid.
    if (fileName.endsWith('.cjs'))
      return { code: asSharedCommonJs(chunk, `${id}/${fileName}`), map: null };
    if (!entryPoints.includes(fileName)) return { code: withCommonJsImports(chunk), map: null };

    const stem = fileName.slice(0, -3);
    const toDist = posix.relative(posix.dirname(fileName), '.') || '.';
    const types = `export * from '${toDist}/types/${fileName}';\n`;
    for (const ending of ['d.ts', 'd.cts']) emit(`${stem}.${ending}`, types);
    const { forRequire, forImport } = asEntryPoint(chunk, './index.cjs');
    emit(`${stem}.cjs`, forRequire);
    return { code: forImport, map: null };
  },
  generateBundle() {
    // Marks the types as CommonJS, so that they serve both `import` and `require`: an ES module may
    // import CommonJS, but not the reverse.
    const source = '{ "type": "commonjs" }\n';
    this.emitFile({ type: 'asset', fileName: 'types/package.json', source });
  },
};

export default {
  input: Object.fromEntries(
    modules.map((name) => [name, isOfCli(name) ? `build/${name}.js` : STUB + name]),
  ),
  external: (id) => !/^(\.|\0|build\/)/.test(id) && !isAbsolute(id),
  treeshake: false,
  plugins: [sources, commonJs],
  output: {
    dir: 'dist',
    sourcemap: true,
    // Keeps the maps small, since under coverage each process reads and rewrites all of them. The
    // sources are in src/.
    sourcemapExcludeSources: true,
    chunkFileNames: 'lib/[name].cjs',
    minifyInternalExports: false,
    hoistTransitiveImports: false,
    manualChunks: chunkOf,
  },
};
