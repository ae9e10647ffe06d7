import { hostname } from 'node:os';
import { invalid } from '../../errors.js';
import { checkOptions, type Rule } from '../../options.js';
import { checkTls, ownEntries } from './tls.js';

/** The options of `postgres()`. */
export interface PostgresOptions {
  /**
   * The store's name, since a database can hold many. By default the URL's `store` parameter, or
   * `'default'`.
   */
  name?: string;
  /** The schema that holds the tables. By default the URL's `schema` parameter, or `'perdure'`. */
  schema?: string;
  /**
   * How many milliseconds to wait for an answer from the server, and to keep trying to reconnect
   * after the connection is lost. 10,000 by default.
   */
  timeout?: number;
}

/**
 * The options of a `pg` client. All are passed on to it, and must be plain data: no function,
 * client or pool.
 */
export interface ConnectionOptions {
  connectionString?: string;
  host?: string;
  port?: number;
  user?: string;
  password?: string;
  database?: string;
  ssl?: boolean | object;
  [option: string]: unknown;
}

/**
 * The checked arguments of `postgres()`: how to reach the server, and which store to use there.
 * @internal
 */
export interface ServerConfig {
  /** The options for the `pg` client. */
  clientOptions: object;
  name: string;
  schema: string;
  timeoutMs: number;
  /** The store's URL for messages, without the password. */
  location: string;
}

/** PostgreSQL's text cannot hold NUL or a lone surrogate, and it truncates long identifiers with no error. */
const textRule = (mostBytes: number): Rule => [
  (value) =>
    typeof value === 'string' &&
    /^[^\0\p{Surrogate}]+$/u.test(value) &&
    Buffer.byteLength(value) <= mostBytes,
  `text of 1 to ${mostBytes} bytes, without NUL`,
];

const [isIdentifier, identifier] = textRule(63);

const RULES: Record<keyof PostgresOptions, Rule> = {
  name: textRule(1000),
  schema: [
    (value) => isIdentifier(value) && !/^(pg_|\$user$)/.test(String(value)),
    `${identifier}, and neither $user nor pg_..., which PostgreSQL reserves`,
  ],
  timeout: [
    (value) => typeof value === 'number' && value >= 1 && value <= 3_600_000,
    'a number of milliseconds, up to an hour',
  ],
};

/** @internal */
export function isConnectionUrl(text: string): boolean {
  return /^postgres(ql)?:\/\//i.test(text);
}

/** @internal */
export function serverConfigOf(connection: unknown, options: PostgresOptions): ServerConfig {
  checkOptions(options, RULES);
  const given = configOf(connection);
  const url = given.connectionString === undefined ? undefined : parse(given.connectionString);
  checkTls(given);
  const parameter = (key: string) => url?.searchParams.get(key) ?? undefined;
  const { name = parameter('store') ?? 'default', timeout = 10_000 } = options;
  const { schema = parameter('schema') ?? 'perdure' } = options;
  checkOptions({ name, schema }, RULES);
  const query = new URLSearchParams({ store: name, ...(schema !== 'perdure' && { schema }) });
  return {
    clientOptions: { fallback_application_name: `perdure ${process.pid}@${hostname()}`, ...given },
    name,
    schema,
    timeoutMs: timeout,
    location: `postgres://${url ? serverOfUrl(url) : serverOf(given)}?${query.toString()}`,
  };
}

function configOf(connection: unknown): ConnectionOptions {
  if (typeof connection === 'string' || connection instanceof URL)
    return { connectionString: String(connection) };
  if (typeof connection !== 'object' || connection === null || Array.isArray(connection))
    throw invalid('postgres() needs a postgres:// URL, or the options of a pg client.');
  const entries = ownEntries(connection).map(([key, value]): [string, unknown] => {
    try {
      const isTls = key === 'ssl' && typeof value === 'object' && value !== null;
      return [key, structuredClone(isTls ? Object.fromEntries(ownEntries(value)) : value)];
    } catch {
      // The cause is left out, since it quotes the value, which may be a secret.
      throw invalid(
        `The connection option ${key} is not plain data, and cannot be sent to the connection's thread. Give strings, numbers and Buffers, and no function, client or pool.`,
      );
    }
  });
  return Object.fromEntries(entries);
}

function parse(text: string): URL {
  // pg accepts a URL with a user and no host, for a Unix socket given by the parameter `host`.
  // `URL` does not.
  const spelt = [text, String(text).replace('@/', '@localhost/')].find((each) =>
    URL.canParse(each),
  );
  const url = spelt !== undefined && isConnectionUrl(spelt) ? new URL(spelt) : undefined;
  // A fragment, or an @ in the path or a parameter's name, means that the password was not percent-encoded.
  if (url && !url.hash && ![url.pathname, ...url.searchParams.keys()].join().includes('@'))
    return url;
  throw invalid(
    'Expected a URL such as postgres://user:password@host:5432/database?store=name. Percent-encode any / ? # or @ in the password and the names.',
  );
}

function serverOfUrl({ username, host, pathname }: URL): string {
  return `${username && `${username}@`}${host}${pathname}`;
}

function serverOf({ user, host = '', port, database = '' }: ConnectionOptions): string {
  const spell = (text: string) => encodeURIComponent(String(text).toWellFormed());
  return `${user ? `${spell(user)}@` : ''}${spell(host)}${port ? `:${port}` : ''}/${spell(database)}`;
}
