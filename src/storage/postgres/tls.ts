import { invalid } from '../../errors.js';
import { loadPackage } from '../disk/packages.js';

// If a URL has any TLS parameter, pg silently ignores the option `ssl`, including its CA. So the
// two are merged here.

/** Matches one of those parameters, with the `?` or `&` before it. */
const TLS_PARAMETER = /([?&])ssl(?:mode|cert|key|rootcert)?=[^&]*/g;
const UNCHECKED = ['sslmode=disable', 'sslmode=no-verify', 'ssl=0', 'ssl=no-verify'];

interface TlsConfig {
  connectionString?: string;
  ssl?: unknown;
}

/**
 * Like `Object.entries`, but with non-enumerable properties: pg hides the secrets in options that
 * it has used.
 */
export function ownEntries(object: object): [string, unknown][] {
  return Object.getOwnPropertyNames(object).map((key) => [key, Reflect.get(object, key)]);
}

const hasCa = (ssl: unknown) => Boolean(Reflect.get(Object(ssl) as object, 'ca'));

/** Refuses a CA together with a URL that says not to check certificates. */
export function checkTls({ connectionString = '', ssl }: TlsConfig): void {
  const parameters = (connectionString.match(TLS_PARAMETER) ?? []).map((each) => each.slice(1));
  const contrary = hasCa(ssl) && parameters.find((each) => UNCHECKED.includes(each));
  if (!contrary) return;
  throw invalid(
    `The option ssl has a CA, which ${contrary} in the URL would leave unused. Remove one of the two, or write sslmode=verify-full.`,
  );
}

/**
 * Moves the URL's TLS parameters into the option `ssl`, whose own settings take precedence. The
 * exception is `sslmode=verify-...`, which always verifies.
 */
export function withTlsMerged(config: TlsConfig): object {
  const { connectionString = '', ssl } = config;
  const rest = connectionString.replace(TLS_PARAMETER, '$1');
  if (typeof ssl !== 'object' || ssl === null || rest === connectionString) return config;
  // pg knows what the parameters mean, and reads the files that they name.
  const ofUrl: unknown = new (loadPackage('pg').Client)({ connectionString }).ssl;
  if (ofUrl === false) return config;
  const merged = {
    ...Object.fromEntries(typeof ofUrl === 'object' && ofUrl ? ownEntries(ofUrl) : []),
    ...(hasCa(ssl) && { rejectUnauthorized: true }),
    ...Object.fromEntries(ownEntries(ssl)),
    ...(/[?&]sslmode=verify-/.test(connectionString) && { rejectUnauthorized: true }),
  };
  return { ...config, connectionString: rest, ssl: merged };
}
