export {
  describePlace,
  entryOf,
  isWithin,
  noteNewOrigins,
  noteOwnState,
  originFor,
  outermostOf,
  pathOf,
  placeOf,
  statusOf,
} from './ancestry.js';
export { collectionOf } from './collection.js';
