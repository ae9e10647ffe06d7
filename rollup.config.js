// Turns the compiler's output in build/ into dist/. Node takes longer to find and open the core's
// eighty modules than to run them, so they become one file. Each leaves a stub at its own path.
import { readdirSync, readFileSync } from 'node:fs';
import { isAbsolute, relative, resolve } from 'node:path';

const modules = readdirSync('src', { recursive: true })
  .filter((name) => name.endsWith('.ts'))
  .map((name) => name.slice(0, -3));

function importedBy(id, getModuleInfo, found = new Set()) {
  for (const each of getModuleInfo(id).importedIds) {
    if (!found.has(each)) importedBy(each, getModuleInfo, found.add(each));
  }
  return found;
}

let core;

export default {
  input: Object.fromEntries(modules.map((name) => [name, `build/${name}.js`])),
  external: (id) => !id.startsWith('.') && !isAbsolute(id) && !id.startsWith('build/'),
  treeshake: false,
  plugins: [
    {
      name: 'sources',
      load(id) {
        const map = JSON.parse(readFileSync(`${id}.map`, 'utf8'));
        const code = readFileSync(id, 'utf8');
        if (code.startsWith('#!')) return { code, map };
        const title = `// Source: ${relative('build', id).slice(0, -3)}\n`;
        return { code: title + code, map: { ...map, mappings: `;${map.mappings}` } };
      },
    },
  ],
  output: {
    dir: 'dist',
    sourcemap: true,
    chunkFileNames: '[name].js',
    minifyInternalExports: false,
    hoistTransitiveImports: false,
    manualChunks(id, { getModuleInfo }) {
      core ??= importedBy(resolve('build/index.js'), getModuleInfo);
      return core.has(id) ? 'core' : undefined;
    },
  },
};
