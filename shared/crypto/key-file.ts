import * as v from 'valibot';
import { LarderError, UnsupportedError } from '../errors.js';
import { asBuffer } from '../format/bytes.js';
import type { RepositoryId } from '../format/ids.js';
import { hexId } from '../format/record.js';
import type { RepositoryKey } from './key.js';

const secret = v.pipe(
  hexId<string>(64),
  v.transform((text) => Buffer.from(text, 'hex')),
);
const secrets = v.pipe(v.array(secret), v.minLength(1));
const header = v.object({ format: v.literal('larder-key'), version: v.number() });
const keyFile = v.object({
  repository: hexId<RepositoryId>(32),
  verifyKey: secret,
  writerSecrets: secrets,
  private: v.optional(v.object({ signingKey: secret, readSecrets: secrets })),
});

const hex = (bytes: Uint8Array): string => asBuffer(bytes).toString('hex');

export function encodeKeyFile(key: RepositoryKey): string {
  const file = {
    format: 'larder-key',
    version: 1,
    repository: key.repository,
    verifyKey: hex(key.verifyKey),
    writerSecrets: key.writerSecrets.map(hex),
    private: key.private && {
      signingKey: hex(key.private.signingKey),
      readSecrets: key.private.readSecrets.map(hex),
    },
  };
  return JSON.stringify(file, null, 2) + '\n';
}

/** Errors never quote the text, which is secret. */
export function decodeKeyFile(text: string, path: string): RepositoryKey {
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch {
    json = undefined;
  }
  if (v.is(header, json) && json.version !== 1) {
    throw new UnsupportedError(`The key in ${path} was written by a newer larder. Upgrade larder to use it.`);
  }
  const result = v.safeParse(keyFile, json);
  if (!v.is(header, json) || !result.success) {
    throw new LarderError(
      `${path} is not a larder key file, or is damaged. Use one made by "larder key export".`,
    );
  }
  return { ...result.output, encrypted: true };
}
