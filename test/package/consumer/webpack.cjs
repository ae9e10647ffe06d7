// `node webpack.cjs OUTPUT ENTRY...`: bundles for Node in production mode, and prints any warning.
const [filename, ...entry] = process.argv.slice(2);
const webpack = require(process.env.TEST_WEBPACK);

const output = { path: process.cwd(), filename };
webpack({ mode: 'production', target: 'node', entry, output }, (error, stats) => {
  if (error) throw error;
  console.log(
    stats.toString('errors-warnings').replace(/^webpack compiled successfully$/, '') || 'ok',
  );
});
