import { isatty } from 'node:tty';
import { type Command, Help, type HelpConfiguration } from 'commander';

/** If fewer columns than this are left beside an option, its description goes on the next line. */
const LEAST_DESCRIPTION_COLUMNS = 30;

/** The width to wrap to: the terminal's, or else the variable `COLUMNS`, or else 80. */
export function widthOf(fd: 1 | 2): number {
  const columns = isatty(fd) && (fd === 1 ? process.stdout : process.stderr).columns;
  return columns || Number(/^\d+$/.exec(process.env.COLUMNS ?? '')?.[0]) || 80;
}

export const HELP_LAYOUT: HelpConfiguration = {
  showGlobalOptions: true,
  // By default commander does not wrap a narrow column, and the terminal then breaks it mid-word.
  minWidthToWrap: 0,
  formatItem(term, termWidth, description, helper) {
    const isRoomy = (helper.helpWidth ?? 80) - termWidth - 4 >= LEAST_DESCRIPTION_COLUMNS;
    if (isRoomy)
      return Help.prototype.formatItem.call(helper, term, termWidth, description, helper);
    return `  ${term}\n      ${description}`.trimEnd();
  },
};

/**
 * Wraps the text that commander does not: usage, examples and added help. Consecutive lines without
 * an indent are one paragraph.
 */
export function wrapHelp(text: string, width: number): string {
  const wrapper = Object.assign(new Help(), { minWidthToWrap: 0 });
  const wrap = (line: string) => {
    if (line.length <= width) return line;
    const words = line.trimStart();
    const indent = line.slice(0, -words.length);
    // An example's lines end in a backslash, so that it still runs when it is pasted.
    const [end, hang] = indent && words.startsWith('perdure ') ? [' \\', '  '] : ['', ''];
    const room = width - indent.length - end.length - hang.length;
    const lines = wrapper.boxWrap(words, room).split('\n');
    return indent + lines.join(`${end}\n${indent}${hang}`);
  };
  return text
    .replace(/(?<=^\S.*)\n(?=\S)/gm, ' ')
    .split('\n')
    .map(wrap)
    .join('\n');
}

/**
 * Gives each command that has subcommands a `help` that takes any depth, as in `help shelf add`.
 * Commander's own `help` goes only one level down.
 */
export function addHelp(parent: Command): void {
  if (parent.commands.length === 0) return;
  parent.commands.forEach(addHelp);
  parent
    .helpCommand(false)
    .command('help')
    .description('display help for command')
    .argument('[command...]')
    .allowUnknownOption()
    .action((names: string[]) => {
      let command = parent;
      for (const name of names) {
        const next = command.commands.find((each) => each.name() === name);
        if (!next) break;
        command = next;
      }
      command.help({ error: names.length > 0 && command === parent });
    });
}
