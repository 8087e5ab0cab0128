// The keys this machine holds, one file a repository.
import fs from 'node:fs';
import path from 'node:path';
import type { RepositoryKey } from '../../shared/crypto/key.js';
import { decodeKeyFile, encodeKeyFile } from '../../shared/crypto/key-file.js';
import { codeOf, LarderError } from '../../shared/errors.js';
import type { RepositoryId } from '../../shared/format/ids.js';
import { reasonOf } from '../fs/io.js';
import { prepareFolder, writeDurably } from '../fs/pending-file.js';
import { readTextFile } from '../fs/text-file.js';
import type { Home } from './home.js';

export function keyPath(home: Home, repository: RepositoryId): string {
  return path.join(home.settings, 'keys', `${repository}.key`);
}

export function readKeyFile(file: string): RepositoryKey {
  return decodeKeyFile(readTextFile(file, 'the key').toString(), file).key;
}

export function loadKey(home: Home, repository: RepositoryId): RepositoryKey | undefined {
  const file = keyPath(home, repository);
  return fs.existsSync(file) ? readKeyFile(file) : undefined;
}

export function writeKeyFile(file: string, key: RepositoryKey, options: { replace: boolean }): void {
  try {
    writeDurably(file, encodeKeyFile({ key }), options);
  } catch (cause) {
    const why =
      codeOf(cause) === 'EEXIST' ? 'it exists. Choose another name' : `${reasonOf(cause)}. Check the path`;
    throw new LarderError(`Cannot write the key to ${file}: ${why}.`, { cause });
  }
}

/** Everything that either key holds. They must be keys of one repository. */
export function mergeKeys(a: RepositoryKey, b: RepositoryKey): RepositoryKey {
  const same = (x: Uint8Array, y: Uint8Array): boolean => Buffer.compare(x, y) === 0;
  const [short, long] = [a.writerSecrets, b.writerSecrets].sort((x, y) => x.length - y.length);
  if (!same(a.verifyKey, b.verifyKey) || !short.every((secret, epoch) => same(secret, long[epoch]))) {
    throw new LarderError('These keys disagree, so one of them is damaged or forged. Nothing was changed.');
  }
  const readSecrets = [a, b]
    .flatMap((key) => key.private?.readSecrets ?? [])
    .filter((secret, at, all) => all.findIndex((other) => same(other, secret)) === at);
  const signingKey = (a.private ?? b.private)?.signingKey;
  return { ...a, writerSecrets: long, private: signingKey && { signingKey, readSecrets } };
}

/** Adds to what the machine holds, and never drops a secret. Returns the file's path. */
export function storeKey(home: Home, key: RepositoryKey): string {
  const file = keyPath(home, key.repository);
  const old = loadKey(home, key.repository);
  prepareFolder(path.dirname(file));
  writeKeyFile(file, old ? mergeKeys(old, key) : key, { replace: old !== undefined });
  return file;
}
