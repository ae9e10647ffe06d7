// Throwaway PostgreSQL servers on loopback, run from the installed programs. If a server cannot start,
// its tests fail.
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import pg from 'pg';
import { NEEDS } from './needs.js';
import { POSTGRES } from './programs.js';

export const PASSWORD = 'open-sesame';
/** The server and the pooler refuse to run as root. */
export const USER = process.getuid?.() === 0 ? { uid: 65534, gid: 65534 } : {};
const SETTINGS = `
  listen_addresses = '127.0.0.1'
  unix_socket_directories = ''
  shared_buffers = 16MB
  dynamic_shared_memory_type = mmap
`;
const QUICKLY = ['--no-sync', '--wal-segsize=1'];
// However this process ends, its end of the pipe closes, and the shell stops and removes every server.
const SWEEPER = `read line
  for data in "$0"/data-*; do "$1/pg_ctl" stop -m immediate -D "$data"; done
  rm -rf "$0"`;

let root;
let sharing;
let count = 0;

function handOver(path) {
  if (!USER.uid) return;
  for (const name of ['', ...fs.readdirSync(path, { recursive: true })])
    fs.lchownSync(join(path, name), USER.uid, USER.gid);
}

/** Makes the folder that holds this process's servers. */
function makeRoot() {
  if (!POSTGRES) throw new Error(`Missing: ${NEEDS.postgres.what}`);
  root = fs.mkdtempSync(join(tmpdir(), 'perdure-postgres-'));
  fs.writeFileSync(join(root, 'password'), PASSWORD);
  handOver(root);
  const stdio = ['pipe', 'ignore', 'ignore'];
  const sweeper = spawn('sh', ['-c', SWEEPER, root, POSTGRES], {
    ...USER,
    cwd: '/',
    stdio,
    detached: true,
  });
  sweeper.unref();
  sweeper.stdin.unref();
}

/** A free port on loopback, found by listening on it and closing it again. */
export async function closedPort() {
  const listener = createServer().listen(0, '127.0.0.1');
  await once(listener, 'listening');
  const { port } = listener.address();
  await once(listener.close(), 'close');
  return port;
}

export const urlAt = (port) => `postgres://app:${PASSWORD}@127.0.0.1:${port}/postgres`;

class Server {
  constructor(port) {
    this.data = join(root, `data-${count++}`);
    this.port = port;
    this.url = urlAt(port);
  }

  async run(program, ...args) {
    const options = { ...USER, cwd: root, env: { LC_ALL: 'C', PATH: process.env.PATH } };
    try {
      await promisify(execFile)(join(POSTGRES, program), args, options);
    } catch (error) {
      if (fs.existsSync(`${this.data}.log`)) error.message += fs.readFileSync(`${this.data}.log`);
      throw error;
    }
  }

  control(...args) {
    return this.run('pg_ctl', '-D', this.data, '-l', `${this.data}.log`, ...args);
  }

  /** Adds a file to the server's directory, or lines to one of its files. */
  append(name, text) {
    fs.appendFileSync(join(this.data, name), `${text}\n`, { mode: 0o600 });
    handOver(this.data);
  }

  start = () => this.control('start', '-o', `-p ${this.port}`);
  stop = (mode = 'immediate') => this.control('stop', '-m', mode);
  promote = () => this.control('promote');

  /** A copy of this server as it is now, which has not been started. */
  async clone() {
    const copy = new Server(await closedPort());
    await this.stop('fast');
    fs.cpSync(this.data, copy.data, { recursive: true });
    fs.chmodSync(copy.data, 0o700);
    handOver(copy.data);
    await this.start();
    return copy;
  }

  /** Whether the server has `idle_session_timeout`, which came with PostgreSQL 14. */
  async canExpire() {
    const rows = await this.sql("SELECT FROM pg_settings WHERE name = 'idle_session_timeout'");
    return rows.length > 0;
  }

  /** Runs a statement on a connection of its own, and gives the rows. */
  async sql(text, ...values) {
    const client = new pg.Client(this.url);
    await client.connect();
    try {
      return (await client.query(text, values)).rows;
    } finally {
      await client.end();
    }
  }
}

function initialize(server, ...flags) {
  const login = ['-U', 'app', '-A', 'scram-sha-256', '--pwfile', join(root, 'password')];
  return server.run('initdb', '-D', server.data, '-E', 'UTF8', ...login, ...flags);
}

/** Makes an unused data directory for servers to copy, which is much faster than running `initdb`. */
export async function makeTemplate() {
  if (!root) makeRoot();
  const server = new Server();
  await initialize(server, ...QUICKLY);
  return server.data;
}

/** Starts a new server. `fsync` is off unless a benchmark asks for it, since it matters only in a power cut. */
export async function startServer({ fsync = false } = {}) {
  if (!root) makeRoot();
  const server = new Server(await closedPort());
  const template = process.env.TEST_POSTGRES_TEMPLATE;
  if (fsync) await initialize(server);
  else if (template) await promisify(execFile)('cp', ['-Rp', template, server.data]);
  else await initialize(server, ...QUICKLY);
  server.append('postgresql.conf', `${SETTINGS}\nfsync = ${fsync}`);
  // The port was picked before the directory was made, and another test may have been given it since.
  server.url = urlAt((server.port = await closedPort()));
  await server.start();
  return server;
}

/** The one server of this process, for tests that leave it running. */
export const sharedServer = () => (sharing ??= startServer());

/** A place (see places.js) for a new store on this server. */
export const placeOn = ({ url }, more) => ({ url, name: `store ${count++}`, ...more });
