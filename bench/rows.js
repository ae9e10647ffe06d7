// The benchmark's rows: each names a workload, and the figures to compute from one round of it.

const PEERS = ['sqlite', 'lmdb', 'level', 'lowdb'];

/** A figure: the speed of `own` as a multiple of the fastest of `others`. `least` is the target. */
const against = (label, others, least, own = 'perdure') => ({
  label,
  least,
  of: (round) => round[own].perSecond / Math.max(...others.map((name) => round[name].perSecond)),
});
const bounded = (label, field, most, unit) => ({
  label,
  most,
  unit,
  of: (round) => round.perdure[field],
});
const ratio = (label, field, [own, other], most) => ({
  label,
  most,
  of: (round) => round[own][field] / round[other][field],
});

const isCompared = (module) => module === 'compared' || module === 'nested';

const row = (module, workload, title, others, ...figures) => ({
  module: `${module}.js`,
  workload,
  title,
  variants: others.includes('perdure') || !isCompared(module) ? others : ['perdure', ...others],
  figures,
  isCompared: isCompared(module) && !others.includes('Map'),
});

const faster = (label, field, other, least) => ({
  label,
  least,
  of: (round) => round[other][field] / round.perdure[field],
});
const shown = (label, unit, of) => ({ label, unit, of });

const DATABASES = ['sqlite', 'lmdb'];
const nestedReads = (workload, title, ofLmdb, ofSqlite) =>
  row(
    'nested',
    workload,
    title,
    DATABASES,
    against('LMDB', ['lmdb'], ofLmdb),
    ofSqlite
      ? against('SQLite', ['sqlite'], ofSqlite)
      : shown('SQLite', '', against('', ['sqlite']).of),
  );

export const ROWS = [
  row(
    'nested',
    'nestedOpen',
    'Nested: open and read one',
    DATABASES,
    bounded('time', 'ms', 20, 'ms'),
    against('second aim: the fastest peer', DATABASES, 0.1),
  ),
  nestedReads('nestedPass', 'Nested: one pass', 0.25, 1),
  nestedReads('nestedFirstReads', 'Nested: random first reads', 0.5, 1),
  nestedReads('nestedSkewedReads', 'Nested: skewed reads', 1),
  row(
    'nested',
    'nestedReadsAndEdits',
    'Nested: half reads, half edits',
    [...DATABASES, 'level'],
    against('the fastest peer', [...DATABASES, 'level'], 1.5),
  ),
  nestedReads('nestedLoad', 'Nested: load in transactions', 0.8),
  {
    ...row(
      'nested',
      'nestedMemory',
      'Nested: memory after a pass',
      ['perdure', 'Map'],
      ratio("a native Map's", 'mebibytes', ['perdure', 'Map'], 1),
      shown('on and off the heap', 'MiB', (round) => round.perdure.mebibytes),
    ),
    rounds: 1,
  },
  {
    ...row(
      'compared',
      'strictSet',
      'Strict set',
      [...PEERS, 'bare'],
      against('the fastest peer', PEERS, 1.1),
      against('a bare write and sync', ['bare'], 0.8),
    ),
    isTogether: true,
  },
  row(
    'compared',
    'relaxedSet',
    'Relaxed set',
    PEERS,
    against('LMDB and SQLite', ['lmdb', 'sqlite'], 1.1),
  ),
  row(
    'compared',
    'flushingTasks',
    '64 tasks: set, then flush',
    ['lmdb', 'level'],
    against('LMDB', ['lmdb'], 1.2),
  ),
  row(
    'compared',
    'asyncTransactions',
    '64 tasks on transactionAsync',
    ['lmdb', 'lmdb put'],
    against("LMDB's asynchronous transactions", ['lmdb'], 2),
    shown("LMDB's puts, which are no transactions", '', against('', ['lmdb put']).of),
  ),
  row(
    'compared',
    'oneTransaction',
    '171,075 rows in one transaction',
    PEERS,
    against('LMDB', ['lmdb'], 1),
  ),
  row('compared', 'randomGet', 'Random get and one field', PEERS, against('LMDB', ['lmdb'], 1.5)),
  row(
    'compared',
    'counter',
    'Four processes, one counter',
    ['sqlite', 'lmdb'],
    against('the fastest peer', ['sqlite', 'lmdb'], 1.15),
    ratio("longest wait, relative to SQLite's", 'longestWaitMs', ['perdure', 'sqlite'], 0.1),
  ),
  row(
    'compared',
    'openAndGet',
    'Open and read one entry',
    ['json', ...PEERS],
    against('JSON.parse into a Map', ['json'], 3),
  ),
  row(
    'compared',
    'pushInside',
    'Push inside an entry of 100,000',
    PEERS,
    against('the fastest peer', PEERS, 20),
  ),
  row(
    'alone',
    'queue',
    'Push and shift on a million',
    ['top 1000000', 'top 10000', 'nested 1000000', 'nested 10000'],
    ...['top', 'nested'].map((place) =>
      against(
        `a list of 10,000, ${place === 'top' ? 'top-level' : place}`,
        [`${place} 10000`],
        0.6,
        `${place} 1000000`,
      ),
    ),
  ),
  row(
    'alone',
    'openMillion',
    'Open a million entries',
    ['closed', 'behind', 'killed'],
    { label: 'time after a close', most: 50, unit: 'ms', of: (round) => round.closed.ms },
    {
      label: 'the same, with 10 writes to replay',
      most: 50,
      unit: 'ms',
      of: (round) => round.behind.ms,
    },
    { label: 'time after a kill', most: 500, unit: 'ms', of: (round) => round.killed.ms },
  ),
  row(
    'alone',
    'memory',
    'Memory of a million entries',
    ['perdure', 'Map'],
    ratio("a native Map's", 'megabytes', ['perdure', 'Map'], 1),
  ),
  row(
    'alone',
    'overwrite',
    'Overwriting a million entries',
    ['perdure'],
    bounded('99.9% of writes', 'p999Ms', 2, 'ms'),
    bounded('longest write', 'longestMs', 100, 'ms'),
  ),
  row(
    'alone',
    'notify',
    'Commit to another process',
    ['perdure'],
    bounded('median', 'medianMs', 2, 'ms'),
  ),
  row('alone', 'importing', 'Import', ['perdure'], bounded('time', 'ms', 50, 'ms')),
  {
    ...row(
      'alone',
      'bigAttachment',
      '2 GiB attachment in and out',
      ['perdure'],
      bounded('peak memory', 'mebibytes', 200, 'MiB'),
    ),
    rounds: 1,
  },

  row(
    'models',
    'strictModels',
    'Models: save 1,100, list 500',
    ['perdure', 'sqlite'],
    faster('SQLite, strict', 'totalMs', 'sqlite', 1),
  ),
  row(
    'models',
    'relaxedModels',
    'The same, relaxed',
    ['perdure', 'sqlite'],
    faster('SQLite, relaxed', 'totalMs', 'sqlite', 1),
  ),
  {
    ...row(
      'models',
      'childrenOfOne',
      "Models: one parent's children",
      ['perdure'],
      shown('time beside 10,000 other parents', '', (round) => round.perdure.slowdown),
    ),
    rounds: 1,
  },
  {
    ...row(
      'shelf',
      'queries',
      'Shelf of 10,000 entries',
      [],
      ...['find', 'table', 'joinedTable'].map((query) => ({
        label: `time of ${query === 'joinedTable' ? 'table(file)' : query}, relative to a bare loop`,
        most: 2,
        of: (round) => round[query],
      })),
      shown('time of find per entry, 100,000 against 10,000', '', (round) => round.growth),
    ),
    isTogether: true,
    rounds: 1,
  },
  {
    ...row(
      'postgres',
      'commit',
      'PostgreSQL commit',
      [],
      ratio('time, relative to a bare INSERT', 'microseconds', ['perdure', 'insert'], 2),
    ),
    isTogether: true,
  },
  {
    ...row(
      'postgres',
      'read',
      'PostgreSQL read',
      ['perdure', 'select'],
      shown('a SELECT', '', (round) => round.perdure.perSecond / round.select.perSecond),
    ),
    rounds: 1,
  },
  {
    ...row(
      'postgres',
      'clients',
      'PostgreSQL commits',
      ['1', '4', '16'],
      ...[1, 4, 16].map((count) =>
        shown(`clients: ${count}`, 'a second', (round) => round[count].perSecond),
      ),
    ),
    rounds: 1,
  },
  row(
    'queue',
    'emptyJobs',
    'Queue: empty jobs',
    ['perdure 1', 'plainjob 1', 'perdure 4', 'plainjob 4'],
    against('plainjob, 1 process', ['plainjob 1'], 2, 'perdure 1'),
    against('plainjob, 4 processes', ['plainjob 4'], 2, 'perdure 4'),
    ...[1, 4].map((size) =>
      shown(`the same in cold code, ${size === 1 ? '1 process' : '4 processes'}`, '', (round) => {
        return round[`plainjob ${size}`].coldMs / round[`perdure ${size}`].coldMs;
      }),
    ),
  ),
  {
    ...row(
      'queue',
      'longQueue',
      'Queue: beside a million jobs',
      ['waiting 10', 'waiting 1000000', 'delayed 10', 'delayed 1000000'],
      ...['waiting', 'delayed'].map((state) =>
        shown(
          `a queue of ten, with the jobs ${state}`,
          '',
          against('', [`${state} 10`], 0, `${state} 1000000`).of,
        ),
      ),
      shown('the same, for a random delay', '', (round) => {
        return round['delayed 1000000'].delaysPerSecond / round['delayed 10'].delaysPerSecond;
      }),
    ),
    rounds: 3,
  },
  {
    ...row(
      'queue',
      'distantServer',
      'Queue: PostgreSQL 10 ms away',
      [
        ...['1x1', '8x1', '1x16', '8x16'].flatMap((team) => [
          `perdure ${team}`,
          `graphile ${team}`,
        ]),
        'perdure 8x1 off',
      ],
      against('8 workers against one', ['perdure 1x1'], 3, 'perdure 8x1'),
      against('8 workers against graphile-worker', ['graphile 8x1'], 0.6, 'perdure 8x1'),
      shown(
        'the same without prefetch',
        '',
        against('', ['graphile 8x1'], 0, 'perdure 8x1 off').of,
      ),
      against('the same with concurrency 16', ['graphile 8x16'], 1, 'perdure 8x16'),
      shown(
        '1 worker against graphile-worker',
        '',
        against('', ['graphile 1x1'], 0, 'perdure 1x1').of,
      ),
      shown(
        'the same with concurrency 16',
        '',
        against('', ['graphile 1x16'], 0, 'perdure 1x16').of,
      ),
      {
        label: 'longest block of the event loop, 8 workers',
        most: 20,
        unit: 'ms',
        of: (round) => round['perdure 8x1'].longestBlockMs,
      },
    ),
    rounds: 3,
  },
];
