import { loadPackage } from '../disk/packages.js';
import { invalid } from '../../errors.js';

// Given any TLS parameter in a URL, pg drops the option `ssl` in silence, and the CA with it.

/** Matches one of those parameters, with the `?` or `&` before it. */
const TLS_PARAMETER = /([?&])ssl(?:mode|cert|key|rootcert)?=[^&]*/g;
const UNCHECKED = ['sslmode=disable', 'sslmode=no-verify', 'ssl=0', 'ssl=no-verify'];

interface TlsConfig {
  connectionString?: string;
  ssl?: unknown;
}

/** pg hides the secrets of options that it has used from enumeration. */
export function ownEntries(object: object): [string, unknown][] {
  return Object.getOwnPropertyNames(object).map((key) => [key, Reflect.get(object, key)]);
}

const hasCa = (ssl: unknown) => Boolean(Reflect.get(Object(ssl) as object, 'ca'));

/** Refuses a CA beside a URL that says not to check certificates. */
export function checkTls({ connectionString = '', ssl }: TlsConfig): void {
  const parameters = (connectionString.match(TLS_PARAMETER) ?? []).map((each) => each.slice(1));
  const contrary = hasCa(ssl) && parameters.find((each) => UNCHECKED.includes(each));
  if (!contrary) return;
  throw invalid(
    `The option ssl has a CA, which ${contrary} in the URL would leave unused. Remove one of the two, or write sslmode=verify-full.`,
  );
}

/** The same configuration, with the TLS parameters of the URL moved beneath the option `ssl`. A URL that asks to verify gets that. */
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
