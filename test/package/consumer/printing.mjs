import { openStore } from 'perdure';

const store = openStore('state-printing');
const dict = store.dict('dict', { initial: [['key', { list: ['nested'] }]] });
console.log(store.list('list', { initial: ['element'] }));
console.log(store.set('set', { initial: ['member'] }));
console.log(dict);
console.log(dict.get('key'));
console.log(dict.get('key').list);
