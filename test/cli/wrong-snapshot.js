import { UndoLog } from '../../dist/core/state/undo.js';

/** Changes a store's memory and not its journal, so that its next snapshot is wrong. */
function mislead(store, name, path, edit) {
  const { state } = store.engine;
  state.apply({ type: 'edit', id: state.named(name).id, path, edit }, false, new UndoLog());
}

export const POP = { type: 'splice', start: 1, count: 1, items: [] };

/** Writes a snapshot that disagrees with the journal. By default, order 1 lacks its second item. */
export async function compactWrongly(store, edit = POP, path = [1, 'items']) {
  store
    .dict('orders')
    .set(1, { items: ['a', 'b'] })
    .set(2, { items: [] });
  mislead(store, 'orders', path, edit);
  await store.compact();
  store.close();
}
