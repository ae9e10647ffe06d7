// Compiled by types.test.js, and never run.
import {
  type AsyncModelStorage,
  defineAsyncModel,
  defineModel,
  fileOf,
  type ModelAttachment,
  type ModelStorage,
  optionalDate,
} from 'perdure/models';
import type { Attachment } from 'perdure';
import * as v from 'valibot';
import { z } from 'zod';

type Equal<A, B> = 0 extends 1 & A ? false : [A, B] extends [B, A] ? true : false;
declare function is<Wanted>(): <T>(
  value: T,
  ...same: Equal<T, Wanted> extends true ? [] : [never]
) => void;

class Item {
  name = '';
  quantity = 0;
  due?: Date;
  total() {
    return this.quantity;
  }
}

const items = defineModel(Item, 'shops/{shop}/{name}.yml', {
  fields: ['quantity', 'due'],
  converters: { due: { encode: (date) => date.getTime(), decode: (it) => new Date(Number(it)) } },
});
const item = items.create({ shop: 'a', name: 'b' });
is<number>()(item.total());
is<string>()(item.shop);
is<string>()(fileOf(item).path);
is<Date | undefined>()(items.get({ shop: 'a', name: 'b' })?.due);
items.update(item, (it) => it.quantity++);
items.list({ shop: 'a', quantity: 1 });
items.subscribe((event) => event.type === 'change' && is<number>()(event.object.quantity));
// @ts-expect-error A key has all fields of the pattern.
items.get({ name: 'b' });
// @ts-expect-error A field of the pattern without a default must be given.
items.create({ name: 'b' });
// @ts-expect-error The type is that of the default.
items.create({ shop: 'a', quantity: '1' });
// @ts-expect-error A method is not a field.
defineModel(Item, 'a.yml', { fields: ['total'] });
is<number>()(defineModel(Item, 'settings.toml').getOrCreate().quantity);

const Book = z.object({ id: z.string(), title: z.string(), tags: z.array(z.string()).default([]) });
const books = defineModel(Book, '{authorId}/{id}.json');
is<string[]>()(books.create({ authorId: 'a', title: 't' }).tags);
// @ts-expect-error The schema needs a title.
books.create({ authorId: 'a' });

declare const storage: ModelStorage;
const id = { field: 'number', generate: () => 1 } as const;
const notes = defineModel(v.object({ number: v.number() }), '{number}.yml', { id, storage });
is<number>()(notes.create().number);
// @ts-expect-error The key's type is the field's.
notes.get({ number: '1' });

class Run {
  ended = optionalDate();
  scores?: ModelAttachment<number[]>;
}
const runs = defineModel(Run, '{name}.yml', {
  placeAttachment: ({ field }) => ({ folder: field }),
});
const run = runs.save({ name: 'a', scores: runs.attach([1], { name: 'scores.json' }) });
is<Date | undefined>()(runs.save(run).ended);
is<number[] | undefined>()(run.scores?.load());
declare const stored: Attachment<number[]>;
run.scores = stored;
// @ts-expect-error An attachment has the type of its value.
run.scores = runs.attach('text');
runs.list({}, { onInvalid: (error) => is<string>()(error.message) });

declare const bucket: AsyncModelStorage;
const remote = defineAsyncModel(Item, '{name}.yml', { storage: bucket });
is<Promise<number>>()(remote.save({ name: 'a' }).then((it) => it.total()));
is<Promise<string[]>>()(
  defineAsyncModel(Book, '{id}.json', { storage: bucket })
    .create({ title: 't' })
    .then((it) => it.tags),
);
// @ts-expect-error An assignment cannot wait for this storage.
defineModel(Item, '{name}.yml', { storage: bucket });
