// `node trace.cjs ENTRY BASE`: prints the files under BASE that Vercel's tracer finds, as JSON.
const { nodeFileTrace } = require('@vercel/nft');

const [entry, base] = process.argv.slice(2);
void nodeFileTrace([entry], { base }).then(({ fileList }) => {
  console.log(JSON.stringify([...fileList]));
});
