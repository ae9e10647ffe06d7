// Preloaded into each process and thread of a scenario. Of the two lock providers (the native addons
// fs-ext and koffi), it lets only TEST_PROVIDER load. It writes a file in TEST_NOTES for each provider
// that loads and for each warning, and scenario.js checks those files.
const fs = require('node:fs');
const { join } = require('node:path');

const note = (name, text = '') => fs.writeFileSync(join(process.env.TEST_NOTES, name), text);
const unique = () => Math.random().toString(36).slice(2);

const { dlopen, emitWarning } = process;
process.dlopen = (module, file, ...rest) => {
  const provider = /(fs-ext|koffi)[^\\/]*\.node$/.exec(file)?.[1];
  if (provider && provider !== process.env.TEST_PROVIDER)
    throw new Error(`${provider} is left out`);
  dlopen(module, file, ...rest);
  if (provider) note(`loaded.${provider}.${unique()}`);
};
process.emitWarning = (warning, ...rest) => {
  const code = warning.code ?? rest[0]?.code ?? rest[1];
  if (!String(code).startsWith('PERDURE_')) return emitWarning(warning, ...rest);
  note(`warning.${code}.${unique()}`, String(warning));
};
