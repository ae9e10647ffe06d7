// Loads dependencies on first use, also when an application has bundled perdure.
import { createRequire, Module } from 'node:module';
import { isAbsolute } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, PerdureError } from '../../errors.js';
import type { packages } from './on-demand.js';
import { isDenied } from './permission.js';

type Packages = typeof packages;
export type PackageName = keyof Packages;

/** Set by the build. */
declare const PERDURE_VERSION: string;
export const VERSION = PERDURE_VERSION;

// The build makes this file CommonJS. The `module` that a bundler gives it has no file name.
const isBundled = typeof module.filename !== 'string';

/** Where the search for a package starts. */
const origin = isBundled ? runningFile() : module.filename;

declare const __webpack_require__: unknown;

/**
 * Never called. File tracers, the tools that collect the files for a deployment, follow its
 * `require.resolve` to everything that is loaded on first use. The bundlers of webpack and Next.js
 * would follow it too, and fail on the native addons. The two conditions prevent that: those
 * bundlers evaluate them at build time, and skip the call.
 */
export function leadTracers(): void {
  try {
    if (typeof __webpack_require__ !== 'function') {
      if (!process.env.NEXT_RUNTIME) require.resolve('./on-demand.cjs');
    }
  } catch {
    // Outside a `try`, esbuild warns of the call.
  }
}

/**
 * The path of the bundle that holds this code, taken from a stack trace. An ES module has no
 * `__filename`, and some bundlers put a made-up path there.
 */
function runningFile(): string | undefined {
  const prepareStackTrace: unknown = Reflect.get(Error, 'prepareStackTrace');
  const { stackTraceLimit } = Error;
  try {
    Error.stackTraceLimit = 10;
    Error.prepareStackTrace = (_, frames) => frames.map((frame) => frame.getFileName() ?? '');
    // The stack is now what the function above returns.
    return (new Error().stack as unknown as string[])
      .map((name) => (name.startsWith('file:') ? fileURLToPath(name) : name))
      .find(isAbsolute);
  } catch {
    // Error is frozen.
    return typeof __filename === 'string' ? __filename : undefined;
  } finally {
    Reflect.set(Error, 'prepareStackTrace', prepareStackTrace);
    Reflect.set(Error, 'stackTraceLimit', stackTraceLimit);
  }
}

function resolveFrom(file: string | undefined, name: string): string | undefined {
  try {
    return file && createRequire(file).resolve(name);
  } catch (error) {
    if (isDenied(error)) throw error;
    return undefined;
  }
}

/** For a bundle: the `package.json` of the perdure that is installed where the bundle runs. */
const installedManifest = () => resolveFrom(origin, 'perdure/package.json');

/**
 * The main file of a package. A bundle looks first where perdure is installed, since under pnpm and
 * Yarn only perdure itself can resolve its dependencies. The current directory plays no part.
 */
export function findPackage(name: PackageName): string | undefined {
  return (isBundled && resolveFrom(installedManifest(), name)) || resolveFrom(origin, name);
}

/** Loads one of perdure's dependencies. Call it on first use, and keep the result. */
export function loadPackage<Name extends PackageName>(name: Name): ReturnType<Packages[Name]> {
  const path = findPackage(name);
  if (path === undefined) {
    const cure = isBundled
      ? 'Install perdure where the bundle runs, or leave perdure out of the bundle'
      : `Run: npm install ${name.replace(/\/sync$/, '')}`;
    throw new PerdureError('PERDURE_NOT_FOUND', `The package ${name} is missing. ${cure}.`);
  }
  return loadFile(path) as ReturnType<Packages[Name]>;
}

function loadFile(path: string): unknown {
  try {
    return createRequire(path)(path);
  } catch (error) {
    if (codeOf(error) !== 'ERR_REQUIRE_ESM') throw error;
    // Jest's `require` cannot load an ES module, and Node's own can.
    return new Module(path).require(path);
  }
}

/**
 * The script of the PostgreSQL worker thread. A bundle takes the script from an installed perdure
 * of the same version.
 */
export function findPostgresWorker(): string | undefined {
  if (!isBundled) return resolveFrom(origin, './postgres-worker.cjs');
  const manifest = installedManifest();
  if (!manifest || (loadFile(manifest) as { version: string }).version !== VERSION)
    return undefined;
  return resolveFrom(manifest, './dist/lib/postgres-worker.cjs');
}
