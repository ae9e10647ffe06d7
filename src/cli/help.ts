import { isatty } from 'node:tty';
import { type Command, Help, type HelpConfiguration } from 'commander';

/** Where descriptions would have less room than this beside their terms, they go below them. */
const LEAST_DESCRIPTION_COLUMNS = 30;

/** The columns of the terminal, or else those of the variable `COLUMNS`, or else 80. */
export function widthOf(fd: 1 | 2): number {
  const columns = isatty(fd) && (fd === 1 ? process.stdout : process.stderr).columns;
  return columns || Number(/^\d+$/.exec(process.env.COLUMNS ?? '')?.[0]) || 80;
}

export const HELP_LAYOUT: HelpConfiguration = {
  showGlobalOptions: true,
  // By default, commander leaves a narrow column to the terminal, which breaks it within words.
  minWidthToWrap: 0,
  formatItem(term, termWidth, description, helper) {
    const isRoomy = (helper.helpWidth ?? 80) - termWidth - 4 >= LEAST_DESCRIPTION_COLUMNS;
    if (isRoomy)
      return Help.prototype.formatItem.call(helper, term, termWidth, description, helper);
    return `  ${term}\n      ${description}`.trimEnd();
  },
};

/** Wraps what commander does not: usage, examples and added text. Lines without indent are prose. */
export function wrapHelp(text: string, width: number): string {
  const wrapper = Object.assign(new Help(), { minWidthToWrap: 0 });
  const wrap = (line: string) => {
    if (line.length <= width) return line;
    const words = line.trimStart();
    const indent = line.slice(0, -words.length);
    // An example must still run when it is pasted.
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

/** Gives each command that has subcommands a `help` that goes to any depth. Commander's goes one. */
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
