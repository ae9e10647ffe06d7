// Projects outside the checkout, in which the packed package is installed and used.
import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

export const ROOT = join(import.meta.dirname, '../..');
export const HOME = fs.realpathSync(fs.mkdtempSync(join(tmpdir(), 'perdure-package-')));
process.on('exit', () => fs.rmSync(HOME, { recursive: true, force: true }));

export const QUIETLY = ['--no-audit', '--no-fund', '--loglevel=error', '--include=dev'];
const FROM_CONDA_FORGE = ['--yes', '--quiet', '--override-channels', '--channel', 'conda-forge'];
const TIMEOUT_MS = 600_000;
const ENVIRONMENT = {
  NODE_V8_COVERAGE: '',
  NO_COLOR: '1',
  DO_NOT_TRACK: '1',
  DENO_NO_UPDATE_CHECK: '1',
  NEXT_TELEMETRY_DISABLED: '1',
  YARN_ENABLE_TELEMETRY: '0',
  npm_config_update_notifier: 'false',
};

export class Project {
  env = {};

  /** Makes a folder with the programs of `consumer/`. It sees the packages of the folders above it. */
  constructor(path, source = 'consumer') {
    this.path = path;
    fs.mkdirSync(path, { recursive: true });
    this.write('package.json', '{ "private": true }');
    fs.cpSync(join(import.meta.dirname, source), path, { recursive: true });
  }

  /** A project that sees no packages but those that are installed in it. */
  static apart = (name) => new Project(join(HOME, name));

  file = (name) => join(this.path, name);
  write = (name, text) => fs.writeFileSync(this.file(name), text);

  /** Runs a program, and gives its `status`, `stdout` and `stderr`. */
  attempt(program, ...args) {
    const env = { ...process.env, ...ENVIRONMENT, ...this.env };
    const options = { cwd: this.path, env, timeout: TIMEOUT_MS, maxBuffer: 1 << 26 };
    return new Promise((resolve, reject) => {
      execFile(program, args, options, (error, stdout, stderr) => {
        if (error?.code === 'ENOENT') reject(new Error(`Install ${program}, and try again.`));
        resolve({ status: error ? (error.code ?? error.signal) : 0, stdout, stderr });
      });
    });
  }

  /** Runs a program that must succeed, and gives all that it prints. */
  async run(program, ...args) {
    const { status, stdout, stderr } = await this.attempt(program, ...args);
    assert.ok(status === 0, `${[program, ...args].join(' ')}: ${status}\n${stdout}${stderr}`);
    return stdout + stderr;
  }

  /** Runs a program of `consumer/`, which must print `ok` and nothing else, not even a warning. */
  async expectOk(program, ...args) {
    assert.equal(await this.run(program, ...args), 'ok\n');
  }

  install = (...packages) => this.run('npm', 'install', ...QUIETLY, ...packages);

  /** Installs a package of conda-forge, and gives the path of its program. */
  async fromCondaForge(spec, program) {
    const prefix = this.file(`conda-${spec.replace('=', '-')}`);
    await this.run('micromamba', 'create', ...FROM_CONDA_FORGE, '--prefix', prefix, spec);
    return join(prefix, 'bin', program);
  }
}

export const NODE = process.execPath;
export const TOOLS = join(HOME, 'tools');
/** The program that a package of `tools/package.json` provides. */
export const tool = (name) => join(TOOLS, 'node_modules/.bin', name);
