import { type Command, InvalidArgumentError, Option } from 'commander';
import { storePathFrom } from '../core/store/options.js';
import { invalid } from '../errors.js';
import { isConnectionUrl } from '../storage/postgres/config.js';
import { DirectoryArgument } from './directory-argument.js';
import { ServerArgument } from './server-argument.js';
import type { StoreArgument } from './store-argument.js';

/** Turns a directory's path or a `postgres://` URL into the means to open that store. */
export function parseStore(argument: string): StoreArgument {
  if (argument === '') throw invalid('The path of a store is empty.');
  if (isConnectionUrl(argument)) return new ServerArgument(argument);
  return new DirectoryArgument(storePathFrom(argument));
}

/** Parses an argument for commander, which reports the error. */
export function wholeNumber(text: string): number {
  if (/^\d{1,15}$/.test(text)) return Number(text);
  throw new InvalidArgumentError('It must be a whole number.');
}

/** Adds a command whose first argument is a store. */
export function storeCommand(program: Command, name: string, description: string): Command {
  return program
    .command(name)
    .description(description)
    .argument('<store>', "the store's directory, or its postgres:// URL");
}

export function atOption(description = 'read the store as it was at this generation'): Option {
  return new Option('--at <generation>', description).argParser(wholeNumber);
}

export function lockTimeoutOption(): Option {
  return new Option('--lock-timeout <ms>', 'how long to wait for other writers')
    .argParser(wholeNumber)
    .default(30_000);
}

export function historyOption(): Option {
  const description = 'older snapshots to keep (default: as many as there are, at least 1)';
  return new Option('--history <count>', description).argParser(wholeNumber);
}

/** The flags of every command that writes. */
export interface WriteFlags {
  lockTimeout: number;
  history?: number;
}
