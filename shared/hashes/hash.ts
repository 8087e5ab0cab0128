import { createHmac, createSecretKey } from 'node:crypto';
import { UnsupportedError, UsageError } from '../errors.js';

/** Returns a digest whose first 16 bytes are the chunk's id. It may be overwritten by the next call. */
export type ChunkHasher = (chunk: Uint8Array) => Buffer;

export interface HashMethod {
  /** The number that chunk lists record. */
  id: number;
  name: string;
  /** Whether collisions are hard to make. Encrypted repositories accept no other kind. */
  secure: boolean;
  /** `key` is 32 bytes. */
  load(key: Buffer): Promise<ChunkHasher>;
}

const HASHES: readonly HashMethod[] = [
  {
    id: 1,
    name: 'sha256',
    secure: true,
    async load(key) {
      const secret = createSecretKey(key);
      return (chunk) => createHmac('sha256', secret).update(chunk).digest();
    },
  },
];

export function parseHash(name: string): HashMethod {
  const method = HASHES.find((hash) => hash.name === name);
  if (method) return method;
  throw new UsageError(`Unknown hash "${name}". Use one of: ${HASHES.map((hash) => hash.name).join(', ')}.`);
}

export function hashById(id: number): HashMethod {
  const method = HASHES.find((hash) => hash.id === id);
  if (method) return method;
  throw new UnsupportedError(`This data uses hash method ${id}. Upgrade larder to read it.`);
}
