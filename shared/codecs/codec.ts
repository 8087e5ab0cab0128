import { UnsupportedError, UsageError } from '../errors.js';

export interface Codec {
  compress(input: Buffer, level: number): Buffer;
  /** Throws unless the input expands to exactly `size` bytes, and never allocates much more than that. */
  decompress(input: Buffer, size: number): Buffer;
}

export interface Compression {
  /** The number that chunk lists record. */
  codec: number;
  level: number;
}

interface CodecEntry {
  id: number;
  name: string;
  levels: { min: number; max: number; usual: number };
  load(): Promise<Codec>;
}

export const NO_CODEC = 0;

const CODECS: readonly CodecEntry[] = [
  {
    id: NO_CODEC,
    name: 'none',
    levels: { min: 0, max: 0, usual: 0 },
    load: async () => (await import('./none.js')).none,
  },
  {
    id: 1,
    name: 'zstd',
    levels: { min: 1, max: 22, usual: 3 },
    load: async () => (await import('./zstd.js')).zstd,
  },
];

/** Reads `name` or `name/level`. */
export function parseCompression(text: string): Compression & { canonical: string } {
  const [, name, digits] = /^([a-z0-9]+)(?:\/(\d+))?$/.exec(text) ?? [];
  const entry = CODECS.find((codec) => codec.name === name);
  if (!entry) {
    throw new UsageError(
      `Unknown compression "${text}". Use one of: ${CODECS.map((c) => c.name).join(', ')}.`,
    );
  }
  const { min, max, usual } = entry.levels;
  const level = digits === undefined ? usual : Number(digits);
  if (level < min || level > max) throw new UsageError(`The level of ${name} must be from ${min} to ${max}.`);
  return { codec: entry.id, level, canonical: min === max ? name : `${name}/${level}` };
}

export async function loadCodec(id: number): Promise<Codec> {
  const entry = CODECS.find((codec) => codec.id === id);
  if (!entry)
    throw new UnsupportedError(`This data uses compression method ${id}. Upgrade larder to read it.`);
  return entry.load();
}
