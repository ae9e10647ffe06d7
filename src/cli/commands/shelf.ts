import { type Command, Option } from 'commander';
import { lockTimeoutOption, wholeNumber } from '../arguments.js';
import type * as Actions from '../shelf/actions.js';
import { collectPairs } from '../shelf/pairs.js';

const INIT_HELP = `
A layout file holds the options of openShelf, and flags add to it. Any setting
that is not given keeps its present value.

Example:
  perdure shelf init ./runs --levels project,run --required epochs`;

const ADD_HELP = `
On a terminal it asks for the layout's values that --set does not give, and
shows a summary before it writes. Answer < to go back one question.

Example:
  perdure shelf add ./runs results.csv --set project=churn --set run=1`;

const list = (text: string) => text.split(',').map((name) => name.trim());

const skipOption = () =>
  new Option('--skip-invalid', 'report a file that cannot be read, and go on without it');
const bigNumbersOption = () =>
  new Option('--big-numbers <way>', 'for numbers that would lose digits').choices([
    'bigint',
    'string',
    'round',
  ]);

/** Loads an action only when it runs, so that the other commands do not load the shelf's code. */
function action(name: keyof typeof Actions) {
  return async (...args: unknown[]) => {
    await Reflect.apply((await import('../shelf/actions.js'))[name], undefined, args);
  };
}

export function addShelf(program: Command): void {
  const shelf = program.command('shelf').description('work with folders of data and metadata');
  const command = (name: keyof typeof Actions, description: string) =>
    shelf
      .command(name)
      .description(description)
      .argument('<shelf>', "the shelf's folder")
      .action(action(name));

  command('init', 'create a shelf, or give existing folders a layout')
    .option('--layout <file>', 'a JSON, YAML or TOML file with the layout')
    .option('--levels <names>', 'the levels of folders, separated by commas', list)
    .option('--required <names>', 'the names that all metadata must have', list)
    .option('--free-folders <names>', 'folders that may be anywhere', list)
    .option('--data-folders <names>', "the subfolders for an entry's data", list)
    .option('--metadata-file <name>', 'the name of new metadata files')
    .addOption(new Option('--locking <kind>', 'the kind of lock').choices(['flock', 'lockfile']))
    .addHelpText('after', INIT_HELP);
  command('add', 'make an entry, and copy files or folders into it')
    .argument('[files...]', 'what to copy')
    .option('--set <name=value>', 'a field or a value of metadata; may be repeated', collectPairs)
    .option('--entry <path>', 'add to this entry, new or not: a path in the shelf or from find')
    .option('--no-input', 'never ask')
    .addOption(lockTimeoutOption())
    .addHelpText('after', ADD_HELP);
  command('ls', 'print the tree of entries, files and metadata')
    .argument('[entry]', 'the path of an entry in the shelf')
    .option('--depth <levels>', 'how many levels of children to show', wholeNumber)
    .option('--html', 'print it as HTML');
  command('find', 'print the folders of the entries that match')
    .argument('[name=value...]', 'the values that fields and metadata must have', collectPairs)
    .option('--search <words>', 'words that must be in names, metadata or columns')
    .addOption(bigNumbersOption())
    .addOption(skipOption());
  command('table', "print a row for each entry, as CSV if piped, or join a file's rows to them")
    .argument('[file]', 'a table in the entries, such as results.csv or DataRaw/volts.csv')
    .option('--where <name=value>', 'only the entries that match; may be repeated', collectPairs)
    .option('--output <file>', 'write a new file in the format of its extension')
    .option('--delimiter <character>', 'the delimiter of the joined files')
    .addOption(new Option('--decimal <mark>', 'their decimal mark').choices(['.', ',']))
    .option('--header-line <line>', 'the line that names their columns', wholeNumber)
    .option('--text <names>', 'their columns to read as text, separated by commas', list)
    .option('--columns <names>', 'the names of their columns, separated by commas', list)
    .option('--quotes', 'a quote in them encloses a cell, even where that is in doubt')
    .option('--no-quotes', 'a quote in them is an ordinary character')
    .option('--missing <words>', 'their words for a missing value, such as NA', list)
    .option('--encoding <name>', 'their encoding, if it cannot be detected')
    .addOption(bigNumbersOption())
    .addOption(skipOption())
    .option('--bom', 'start the CSV with a byte-order mark, for Excel')
    .addOption(
      new Option('--line-end <kind>', "the end of the CSV's lines").choices(['lf', 'crlf']),
    );
  command('check', 'list what breaks the layout, and exit with 3 if anything does');
}
