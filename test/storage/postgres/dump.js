// Dumps a schema as SQL that `pg` can run. The text is the same for every version of the server.

const TABLES = `
  SELECT c.relname AS name,
    (SELECT string_agg(attname || ' ' || format_type(atttypid, atttypmod)
        || CASE WHEN attnotnull THEN ' NOT NULL' ELSE '' END
        || coalesce(' DEFAULT ' || pg_get_expr(adbin, adrelid), ''), ', ' ORDER BY attnum)
      FROM pg_attribute LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
      WHERE attrelid = c.oid AND attnum > 0) AS columns,
    ARRAY(SELECT pg_get_constraintdef(oid) FROM pg_constraint
      WHERE conrelid = c.oid AND contype <> 'n' ORDER BY 1) AS constraints,
    ARRAY(SELECT pg_get_indexdef(indexrelid) FROM pg_index
      WHERE indrelid = c.oid AND NOT indisunique ORDER BY 1) AS indexes
  FROM pg_class c WHERE relnamespace = $1::regnamespace AND relkind = 'r' ORDER BY c.oid`;

/** The statements that create a schema's tables, with the schema's name left out. */
export async function tablesOf(server, schema) {
  const statements = (await server.sql(TABLES, schema)).flatMap((table) => [
    `CREATE TABLE ${table.name} (${[table.columns, ...table.constraints].join(', ')})`,
    ...table.indexes,
  ]);
  return statements.map((each) => `${each.replaceAll(`${schema}.`, '')};\n`).join('');
}

/** The statements that make a schema again, with its rows. */
export async function dumpOf(server, schema) {
  let dump = `CREATE SCHEMA ${schema};\nSET search_path = ${schema};\n`;
  dump += await tablesOf(server, schema);
  for (const { name } of await server.sql(TABLES, schema)) {
    for (const row of await server.sql(`SELECT * FROM ${schema}.${name} ORDER BY ${name}`))
      dump += `INSERT INTO ${name} VALUES (${Object.values(row).map(literalOf).join(', ')});\n`;
  }
  return dump;
}

function literalOf(value) {
  if (value === null) return 'NULL';
  if (value instanceof Date) return `'${value.toISOString()}'`;
  if (!Buffer.isBuffer(value)) return `'${String(value).replaceAll("'", "''")}'`;
  const shortened = (run, byte) => `' || repeat('${byte}', ${run.length / 2}) || '`;
  return `decode('${value.toString('hex').replace(/(..)\1{99,}/g, shortened)}', 'hex')`;
}
