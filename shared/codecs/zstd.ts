import { createRequire } from 'node:module';
import type * as Binding from '@toondepauw/node-zstd';
import type { Codec } from './codec.js';

const { Encoder, Decoder } = createRequire(import.meta.url)('@toondepauw/node-zstd') as typeof Binding;
const encoders = new Map<number, Binding.Encoder>();
let decoder: Binding.Decoder | undefined;

export const zstd: Codec = {
  compress(input, level) {
    if (!encoders.has(level)) encoders.set(level, new Encoder(level));
    return encoders.get(level)!.encodeSync(input);
  },
  decompress(input, size) {
    const output = (decoder ??= new Decoder()).decodeSync(input);
    if (output.length !== size) throw new Error('wrong length');
    return output;
  },
};
