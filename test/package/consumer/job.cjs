void require('./work.cjs')({
  ...require('perdure'),
  ...require('perdure/formats'),
  ...require('perdure/keyv'),
  ...require('perdure/models'),
  ...require('perdure/postgres'),
  ...require('perdure/queue'),
  ...require('perdure/shelf'),
  ...require('perdure/tree'),
});
