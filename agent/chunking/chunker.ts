import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { UsageError } from '../../shared/errors.js';
import { builtFile } from '../built-file.js';

export interface ChunkerSpec {
  name: string;
  /** The size to aim for, in bytes. */
  average: number;
  /** No chunk is longer. */
  maxSize: number;
  canonical: string;
}

/** Keeps no state between chunks, so any thread can carry on from a known cut. */
export interface Chunker {
  readonly maxSize: number;
  /** Input goes here, where WebAssembly can scan it without a copy. */
  readonly buffer: Buffer;
  /**
   * The end of the chunk that starts at `start` in `buffer`. Unless the input ends at `end`, at least
   * `maxSize` bytes must lie between the two.
   */
  cut(start: number, end: number): number;
}

const TABLE_SIZE = 2048;

/** Reads `name` or `name/KiB`. */
export function parseChunker(text: string): ChunkerSpec {
  const [, name, digits = '64'] = /^([a-z]+)(?:\/(\d+))?$/.exec(text) ?? [];
  if (name !== 'fastcdc') throw new UsageError(`Unknown chunker "${text}". Use fastcdc/64, for example.`);
  const kib = Number(digits);
  if (kib < 4 || kib > 2048 || (kib & (kib - 1)) !== 0) {
    throw new UsageError('The chunk size must be a power of two from 4 to 2048 (KiB).');
  }
  return { name, average: kib * 1024, maxSize: kib * 4096, canonical: `${name}/${kib}` };
}

/** `key` is 32 bytes and decides where cuts fall; `capacity` is the size of the chunker's buffer. */
export function createChunker(spec: ChunkerSpec, key: Uint8Array, capacity: number): Chunker {
  const memory = new WebAssembly.Memory({ initial: Math.ceil((TABLE_SIZE + capacity) / 65536) });
  const module = new WebAssembly.Module(fs.readFileSync(builtFile('wasm/fastcdc.wasm')));
  const scan = new WebAssembly.Instance(module, { env: { memory } }).exports.cut as (
    ...args: number[]
  ) => number;
  createHash('shake256', { outputLength: TABLE_SIZE }).update(key).digest().copy(Buffer.from(memory.buffer));
  const { average, maxSize } = spec;
  const minSize = average / 4;
  const bits = Math.log2(average);
  return {
    maxSize,
    buffer: Buffer.from(memory.buffer, TABLE_SIZE, capacity),
    cut(start, end) {
      if (end - start <= minSize) return end;
      const base = TABLE_SIZE + start;
      const length = Math.min(end - start, maxSize);
      return (
        scan(base + minSize, base + Math.min(length, average), base + length, bits + 1, bits - 2) - TABLE_SIZE
      );
    },
  };
}
