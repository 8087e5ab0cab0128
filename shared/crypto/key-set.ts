// A machine's key is a set of secrets that only grows. The signed config says which of them are in use, so a
// secret left by an interrupted rotation is harmless, and a forged one is never used.
import { LarderError } from '../errors.js';
import { sha256 } from '../format/bytes.js';
import type { Config } from '../format/config.js';
import { publicKeyOf } from './curves.js';
import { keyIdOf, pairIdOf, type RepositoryKey, writerCheck } from './key.js';

const same = (a: Uint8Array, b: Uint8Array): boolean => Buffer.compare(a, b) === 0;

function distinct(secrets: readonly Uint8Array[]): Uint8Array[] {
  return secrets.filter((secret, at) => secrets.findIndex((other) => same(other, secret)) === at);
}

/** Everything that either key holds. Both must have been checked against one config. */
export function mergeKeys(a: RepositoryKey, b: RepositoryKey): RepositoryKey {
  const signingKey = (a.private ?? b.private)?.signingKey;
  const readSecrets = distinct([a, b].flatMap((key) => key.private?.readSecrets ?? []));
  const writerSecrets = distinct([...a.writerSecrets, ...b.writerSecrets]);
  return { ...a, writerSecrets, private: signingKey && { signingKey, readSecrets } };
}

/** The ids of the repository's key pairs, oldest first. */
export function pairsOf(config: Config): string[] {
  return config.publicKeys.map((key) => keyIdOf(key).toString('hex'));
}

/** The secrets of `key` that `config` names, with the writer secrets by epoch. `what` names the key in errors. */
export function fitKey(config: Config, key: RepositoryKey, what = 'The key'): RepositoryKey {
  if (!key.encrypted) return key;
  const unused = new Map(
    key.writerSecrets.map((secret) => [writerCheck(key, secret).toString('hex'), secret]),
  );
  const writerSecrets: Uint8Array[] = [];
  for (const check of config.writerChecks.map((bytes) => bytes.toString('hex'))) {
    const secret = unused.get(check);
    if (!secret) break;
    // One epoch a secret, or a config could bring back a secret that a rotation retired.
    unused.delete(check);
    writerSecrets.push(secret);
  }
  const mismatch = (part: string): Error =>
    new LarderError(`${what} does not fit this repository: its ${part} is wrong. Use another copy.`);
  if (writerSecrets.length === 0) throw mismatch('writer secret');
  if (!key.private) return { ...key, writerSecrets };

  const { signingKey } = key.private;
  if (!same(publicKeyOf('Ed25519', signingKey), config.verifyKey)) throw mismatch('signing key');
  const pairs = new Set(pairsOf(config));
  const readSecrets = key.private.readSecrets.filter((secret) => pairs.has(pairIdOf(secret)));
  if (readSecrets.length === 0) throw mismatch('read secret');
  return { ...key, writerSecrets, private: { signingKey, readSecrets } };
}

/** Whether a fitted key can back up and, unless it is write-only, read everything. */
export function isCurrent(config: Config, key: RepositoryKey): boolean {
  const pairs = key.private?.readSecrets.length ?? Infinity;
  return key.writerSecrets.length > config.epoch && pairs >= config.publicKeys.length;
}

/** Names the signing key, and so the repository, in a way that nobody can imitate. */
export function fingerprintOf({ verifyKey }: Pick<Config, 'verifyKey'>): string {
  return sha256(verifyKey).toString('hex', 0, 16);
}
