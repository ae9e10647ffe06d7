// Rewrites the imports and exports of the ES modules that Rollup writes. Each function takes a chunk's
// `code` and its syntax tree, `program`. Rollup's own CommonJS output has two problems: it looks up an
// import at each use, so a test's fake timers would replace perdure's timers, and it loads Node's
// modules with `require`.

const quoted = (text) => `'${text}'`;
const pair = (key, value) => (key === value ? key : `${key}: ${value}`);

/** The code with each import and export replaced. `replace` gives one line, or nothing to keep it. */
function rewritten({ code, program }, replace) {
  let [result, from] = ['', 0];
  for (const node of program.body.filter(({ type }) => /^(Import|Export)/.test(type))) {
    result += code.slice(from, node.start) + (replace(node) ?? code.slice(node.start, node.end));
    from = node.end;
  }
  return result + code.slice(from);
}

/** Turns an import into `const` declarations. `exports` is an expression for the imported module. */
function declarations({ specifiers }, exports) {
  const named = specifiers.filter(({ imported }) => imported);
  const pattern = named.map(({ imported, local }) => pair(imported.name, local.name)).join(', ');
  const whole = specifiers.filter(({ imported }) => !imported).map(({ local }) => local.name);
  const targets = named.length > 0 ? [...whole, `{ ${pattern} }`] : whole;
  return targets.map((target) => `const ${target} = ${exports};`).join(' ') || `${exports};`;
}

/** The expression that loads a module. Node's modules avoid `require`, which an ES module bundle lacks. */
const loading = (name) =>
  `${name.startsWith('node:') ? 'process.getBuiltinModule' : 'require'}(${quoted(name)})`;

/** A CommonJS file that runs once in a thread: a second copy gets the exports of the first. */
export function asSharedCommonJs(chunk, key) {
  let fields = [];
  const body = rewritten(chunk, (node) => {
    if (node.type === 'ImportDeclaration') return declarations(node, loading(node.source.value));
    if (node.source || !node.specifiers)
      throw new Error(`${key} has an export of an unknown form.`);
    fields = node.specifiers.map(({ exported, local }) => pair(exported.name, local.name));
    return '';
  });
  const slot = `globalThis[Symbol.for(${quoted(key)})]`;
  return `module.exports = ${slot} ??= (function () { 'use strict'; ${body}
return { ${fields.join(', ')} };
})();`;
}

/** Makes an ES module load the `.cjs` files with `require`. To `import` one, Node would first scan its text. */
export function withCommonJsImports(chunk) {
  return rewritten(chunk, (node) => {
    if (!node.source?.value.endsWith('.cjs')) return undefined;
    const exports = `${loading('node:module')}.createRequire(import.meta.url)(${quoted(node.source.value)})`;
    if (node.type === 'ImportDeclaration') return declarations(node, exports);
    const fields = node.specifiers.map(({ local, exported }) => pair(local.name, exported.name));
    return `export const { ${fields.join(', ')} } = ${exports};`;
  });
}

/** The two files of an entry point, from a module that only re-exports. */
export function asEntryPoint({ program }, commonJsPath) {
  const exports = program.body
    .filter(({ type }) => type === 'ExportNamedDeclaration')
    .flatMap(({ specifiers, source }) =>
      specifiers.map(({ exported, local }) => ({
        name: exported.name,
        value: `${loading(source.value)}.${local.name}`,
      })),
    );
  const names = exports.map(({ name }) => name).join(', ');
  return {
    forRequire: exports.map(({ name, value }) => `exports.${name} = ${value};\n`).join(''),
    forImport: `export { ${names} } from ${quoted(commonJsPath)};`,
  };
}
