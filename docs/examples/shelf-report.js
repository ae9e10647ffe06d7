// Annotates the datasets of shelf-workers.js, and joins them into one table. Several may run at once.
//   node docs/examples/shelf-report.js ./samples report.csv
// Then edit a metadata.json by hand, and see what this finds:
//   npx perdure shelf check ./samples
import { writeFile } from 'perdure/formats';
import { openShelf } from 'perdure/shelf';

const [path = './samples', report = 'report.csv'] = process.argv.slice(2);
const shelf = openShelf(path);

for (const entry of shelf.find()) {
  await entry.withLock(() => {
    const rows = entry.get('results.csv');
    if (rows.length !== entry.meta.rows) throw new Error(`${entry.path} is not as described.`);
    const mean = rows.reduce((sum, { value }) => sum + value, 0) / rows.length;
    entry.assign({ mean, reviews: (entry.meta.reviews ?? 0) + 1 });
  });
}

const table = shelf.table('results.csv');
writeFile(report, table);
console.log(`${report} has ${table.length} rows.`);
