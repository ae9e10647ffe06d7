import { type Command, Option } from 'commander';
import { lockTimeoutOption, wholeNumber } from '../arguments.js';
import type * as Actions from '../shelf/actions.js';
import { pairs } from '../shelf/pairs.js';

const INIT_HELP = `
A layout file holds the options of openShelf. Flags take the place of its parts.

Example:
  perdure shelf init ./experiments --levels project,run --required epochs`;

const ADD_HELP = `
On a terminal it asks for whatever the layout wants and --set does not give.

Example:
  perdure shelf add ./experiments results.csv --set project=churn --set run=1 --set epochs=10`;

const list = (text: string) => text.split(',').map((name) => name.trim());

/** Runs an action, whose code the other commands need not load. */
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

  command('init', 'make a shelf, or give a layout to folders that are there')
    .option('--layout <file>', 'a JSON, YAML or TOML file with the layout')
    .option('--levels <names>', 'the levels of folders, with commas between', list)
    .option('--required <names>', 'the names that all metadata must have', list)
    .option('--free-folders <names>', 'folders that may be anywhere', list)
    .option('--metadata-file <name>', 'the name of new metadata files')
    .addOption(new Option('--locking <kind>', 'the kind of lock').choices(['flock', 'lockfile']))
    .addHelpText('after', INIT_HELP);
  command('add', 'make an entry, and copy files or folders into it')
    .argument('[files...]', 'what to copy')
    .option('--set <name=value>', 'a field or a value of metadata; may be repeated', pairs)
    .option('--entry <path>', 'add to the entry at this path in the shelf, new or not')
    .option('--no-input', 'never ask')
    .addOption(lockTimeoutOption())
    .addHelpText('after', ADD_HELP);
  command('ls', 'print the tree of entries, files and metadata')
    .argument('[entry]', 'the path of an entry in the shelf')
    .option('--depth <levels>', 'how many levels of children to show', wholeNumber)
    .option('--html', 'print it as HTML');
  command('find', 'print the folders of the entries that match')
    .argument('[name=value...]', 'the values that fields and metadata must have', pairs)
    .option('--search <words>', 'words that must be in names, metadata or columns');
  command('table', "print a row for each entry as CSV, or join a file's rows to them")
    .argument('[file]', 'the name of a table in the entries')
    .option('--where <name=value>', 'only the entries that match; may be repeated', pairs)
    .option('--output <file>', 'write a new file in the format of its extension')
    .option('--delimiter <character>', 'what lies between the cells of the joined files')
    .addOption(new Option('--decimal <mark>', 'their decimal mark').choices(['.', ',']))
    .option('--header-line <line>', 'the line that names their columns', wholeNumber)
    .option('--text <names>', 'their columns to read as text, with commas between', list)
    .addOption(
      new Option('--big-numbers <way>', 'for numbers that would lose digits').choices([
        'string',
        'round',
      ]),
    )
    .option('--encoding <name>', 'their encoding, if they do not show it');
  command('check', 'list the faults against the layout, and exit with 3 if there are any');
}
