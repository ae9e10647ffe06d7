export { haveSameContents, holdsPrimitive } from './compare.js';
export { encodeValue, pack } from './encode-value.js';
