// msgpackr's only CommonJS entry point that loads no addon and none of Node's modules. It has no types.
declare module 'msgpackr/unpack-no-eval' {
  export { Unpackr } from 'msgpackr';
  /** What the byte 0xc1 is read as. */
  export const C1: unknown;
}
