import type { Command } from 'commander';
import { atOption, parseStore, storeCommand } from '../arguments.js';
import { formatByteSize, printResult } from '../output.js';
import { closing } from '../store-argument.js';
import { migrationsOf } from '../transfer/contents.js';

export function addInspect(program: Command): void {
  storeCommand(program, 'inspect', "list a store's collections and sizes")
    .addOption(atOption())
    .action((argument: string, { at }: { at?: number }) => {
      closing(parseStore(argument).read(at), (store) => {
        // Only a writer knows how much has been synced.
        const stats = { ...store.stats(), syncedGeneration: undefined };
        const migrations = migrationsOf(store);
        printResult({ location: store.location, ...stats, migrations }, [
          `Store       ${store.location}`,
          `Generation  ${stats.generation}, with history back to ${stats.oldestGeneration}`,
          `Live data   about ${formatByteSize(stats.liveBytes)}`,
          `On disk     ${formatByteSize(stats.diskBytes)}: snapshot ${formatByteSize(stats.snapshotBytes)}, journal ${formatByteSize(stats.journalBytes)}, and history`,
          ...(stats.tableBytes === undefined
            ? []
            : [
                `Tables      ${formatByteSize(stats.tableBytes)} for all stores of the schema, with indexes and dead rows`,
              ]),
          ...(migrations.length > 0 ? [`Migrations  ${migrations.join(', ')}`] : []),
          '',
          // The name comes last, so that wide characters in it cannot misalign other columns.
          row('Kind', 'Entries', 'Size', 'Collection'),
          ...stats.collections.map((c) =>
            row(c.kind, String(c.size), formatByteSize(c.bytes), c.name),
          ),
        ]);
      });
    });
}

function row(kind: string, entries: string, bytes: string, name: string): string {
  return `${kind.padEnd(6)} ${entries.padStart(9)} ${bytes.padStart(11)}  ${name}`;
}
