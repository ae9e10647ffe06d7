import { PersistentDict, PersistentList, PersistentSet } from 'perdure';

const dict = new PersistentDict('state-dict', { initial: [['key', { list: ['nested'] }]] });
console.log(new PersistentList('state-list', { initial: ['element'] }));
console.log(new PersistentSet('state-set', { initial: ['member'] }));
console.log(dict);
console.log(dict.get('key'));
console.log(dict.get('key').list);
