require('./work.cjs')(require('perdure'), require('node:child_process'), 'state-require');
