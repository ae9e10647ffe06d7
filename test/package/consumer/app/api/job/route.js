import { PersistentList, toPlain } from 'perdure';
import useEverything from '../../../everything.cjs';
import * as perdure from '../../../perdure.mjs';

export async function POST() {
  await useEverything(perdure);
  // The page may have opened the list, through a copy of perdure of its own.
  const visits = (globalThis.visits ??= new PersistentList('state-visits'));
  visits.transaction(() => new PersistentList('state-visits').push('route'));
  return Response.json(toPlain(visits));
}
