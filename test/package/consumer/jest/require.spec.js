const { expect, test } = require('@jest/globals');
const perdure = require('perdure');

test('every entry point works', async () => {
  const others = ['formats', 'keyv', 'models', 'postgres', 'queue', 'shelf', 'tree'];
  const all = Object.assign({}, perdure, ...others.map((name) => require(`perdure/${name}`)));
  await require('../everything.cjs')(all);
});

require('../equality.cjs')({ test, expect, diffOf: (error) => error.message }, perdure);
