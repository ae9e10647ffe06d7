import { PersistentDict, PersistentList, PersistentSet, toPlain } from 'perdure';
export { readFile } from 'perdure/formats';
export { KeyvPerdure } from 'perdure/keyv';
export { defineModel } from 'perdure/models';
export { postgres } from 'perdure/postgres';
export { openQueue } from 'perdure/queue';
export { openShelf } from 'perdure/shelf';
export { saveTree } from 'perdure/tree';

const dict = new PersistentDict<string, number>('dict');
const list = new PersistentList<number>('list');

export const map: Map<string, number> = dict;
export const inferred: Map<string, Date> = new PersistentDict('dict');
export const array: number[] = list;
export const readOnly: readonly number[] = list;
export const set: Set<string> = new PersistentSet<string>('set');
export const plain: [Map<string, number>, number[]] = [toPlain(dict), toPlain(list)];
export const mapped: string[] = list.map(String);
export const { store } = dict;

// @ts-expect-error The values are numbers.
export const wrongMap: Map<string, string> = dict;
// @ts-expect-error So are the elements.
list.push('one');
