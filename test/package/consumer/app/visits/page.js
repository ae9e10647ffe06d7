import { PersistentList } from 'perdure';

export const dynamic = 'force-dynamic';

export default function Visits() {
  return (globalThis.visits ??= new PersistentList('state-visits')).push('page');
}
