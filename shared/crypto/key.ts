import { randomBytes } from 'node:crypto';
import { hkdf } from '@noble/hashes/hkdf.js';
import { sha256 as nobleSha256 } from '@noble/hashes/sha2.js';
import { asBuffer, sha256 } from '../format/bytes.js';
import type { RepositoryId } from '../format/ids.js';
import { type ErrorCode, LarderError, UnsupportedError } from '../errors.js';
import { publicKeyOf, signWith } from './curves.js';

export const SECRET_SIZE = 32;

/** What a write-only key lacks and a passphrase protects. */
export interface PrivateKeys {
  /** Ed25519 seed. */
  signingKey: Uint8Array;
  /** X25519 secrets, one for each public key the repository has used. */
  readSecrets: Uint8Array[];
}

/** Plain data, so that it can be sent to a worker thread. */
export interface RepositoryKey {
  repository: RepositoryId;
  encrypted: boolean;
  verifyKey: Uint8Array;
  /** By epoch. The first also keys chunk ids and cut points, so deduplication outlives a rotation. */
  writerSecrets: Uint8Array[];
  private?: PrivateKeys;
}

/** Something needs a secret that a rotation added. Like an object from a newer larder, it is sound but unreadable here. */
export class OutdatedKeyError extends UnsupportedError {
  protected static override readonly code: ErrorCode = 'outdated-key';

  static readonly text =
    'The key on this machine predates a rotation. Run "larder key add FILE" with a newer export, or "larder key update" with the passphrase.';

  constructor() {
    super(OutdatedKeyError.text);
  }
}

export function newRepositoryId(): RepositoryId {
  return randomBytes(16).toString('hex') as RepositoryId;
}

export function generateKey(repository: RepositoryId): RepositoryKey {
  const signingKey = randomBytes(32);
  return {
    repository,
    encrypted: true,
    verifyKey: publicKeyOf('Ed25519', signingKey),
    writerSecrets: [randomBytes(32)],
    private: { signingKey, readSecrets: [randomBytes(32)] },
  };
}

/** The key of an unencrypted repository, which anyone can work out. It lets the same code serve both kinds. */
export function openKey(repository: RepositoryId): RepositoryKey {
  const signingKey = sha256('larder 1 open signing', repository);
  return {
    repository,
    encrypted: false,
    verifyKey: publicKeyOf('Ed25519', signingKey),
    writerSecrets: [sha256('larder 1 open writer', repository)],
    private: { signingKey, readSecrets: [] },
  };
}

export function writerSecret(key: RepositoryKey, epoch: number): Uint8Array {
  if (epoch < key.writerSecrets.length) return key.writerSecrets[epoch];
  throw new OutdatedKeyError();
}

export function privateKeys(key: RepositoryKey): PrivateKeys {
  if (key.private) return key.private;
  throw new LarderError(
    'This key is write-only: it can back up, and no more. Import the full key to do this.',
  );
}

/** HKDF-SHA-256, salted with the repository id. */
export function deriveKey(
  key: Pick<RepositoryKey, 'repository'>,
  secret: Uint8Array,
  label: string,
  context?: Uint8Array,
): Buffer {
  const info = Buffer.concat([Buffer.from(`larder 1 ${label}`), context ?? new Uint8Array()]);
  return asBuffer(hkdf(nobleSha256, secret, Buffer.from(key.repository, 'hex'), info, 32));
}

/** A key that stays the same for the repository's life. */
export function lastingKey(
  key: RepositoryKey,
  label: 'data id' | 'meta id' | 'chunker' | 'series' | 'files cache',
): Buffer {
  return deriveKey(key, key.writerSecrets[0], label);
}

export function signerFor(key: RepositoryKey): (message: Buffer) => Buffer {
  return (message) => signWith(privateKeys(key).signingKey, message);
}

/** Names a public key in the frames sealed to it. */
export function keyIdOf(publicKey: Uint8Array): Buffer {
  return sha256(publicKey).subarray(0, 8);
}

/** The id of the key pair that a read secret belongs to, in hex. */
export function pairIdOf(readSecret: Uint8Array): string {
  return keyIdOf(publicKeyOf('X25519', readSecret)).toString('hex');
}

/** What the config says of a writer secret: enough to recognise it, and nothing to use. */
export function writerCheck(key: RepositoryKey, secret: Uint8Array): Buffer {
  return deriveKey(key, secret, 'writer check');
}

export function splitSecrets(bytes: Buffer): Buffer[] {
  return Array.from({ length: Math.floor(bytes.length / SECRET_SIZE) }, (_, at) =>
    Buffer.from(bytes.subarray(at * SECRET_SIZE, (at + 1) * SECRET_SIZE)),
  );
}
