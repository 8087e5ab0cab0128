import { readConfig } from '../../shared/catalog/config.js';
import { parseCompression } from '../../shared/codecs/codec.js';
import { signerFor } from '../../shared/crypto/key.js';
import { LarderError, UsageError } from '../../shared/errors.js';
import {
  type Config,
  CONFIG_KEY,
  encodeConfig,
  MAX_BUNDLE_SIZE,
  MIN_BUNDLE_SIZE,
} from '../../shared/format/config.js';
import { parseHash } from '../../shared/hashes/hash.js';
import { parseChunker } from '../chunking/chunker.js';
import { noteGeneration, type OpenRepository } from './open.js';

const MIB = 1024 * 1024;

/** What `init` and `config` can choose. `bundleSize` is in bytes. */
export type Settings = Pick<Config, 'chunker' | 'compression' | 'hash' | 'bundleSize'>;

export const DEFAULT_SETTINGS: Settings = {
  chunker: 'fastcdc/64',
  compression: 'zstd/3',
  hash: 'sha256',
  bundleSize: 25 * MIB,
};

/** `base` with the changes, checked and in their usual spelling. */
export function applySettings(
  base: Settings,
  changes: Partial<Settings>,
  encrypted: boolean,
  warn: (message: string) => void,
): Settings {
  const hash = parseHash(changes.hash ?? base.hash);
  const { bundleSize = base.bundleSize } = changes;
  if (!Number.isInteger(bundleSize) || bundleSize < MIN_BUNDLE_SIZE || bundleSize > MAX_BUNDLE_SIZE) {
    throw new UsageError(
      `The bundle size must be from ${MIN_BUNDLE_SIZE / MIB} to ${MAX_BUNDLE_SIZE / MIB} MiB.`,
    );
  }
  if (!hash.secure && encrypted) {
    throw new UsageError(
      `Collisions in ${hash.name} can be forged, so it needs --no-encryption. Use sha256.`,
    );
  }
  if (!hash.secure && changes.hash !== undefined) {
    warn(`Collisions in ${hash.name} can be forged: whoever can place a file could replace another's data.`);
  }
  return {
    chunker: parseChunker(changes.chunker ?? base.chunker).canonical,
    compression: parseCompression(changes.compression ?? base.compression).canonical,
    hash: hash.name,
    bundleSize,
  };
}

/** Signs and stores the next generation of the config. */
export async function updateConfig(repository: OpenRepository, changes: Partial<Config>): Promise<Config> {
  const { store, key, config: old } = repository;
  const raced = (): Error => new LarderError('Someone else changed the config just now. Try again.');
  const config = { ...old, ...changes, generation: old.generation + 1 };
  const bytes = encodeConfig(config, signerFor(key));
  // Opening may have waited a long time for a passphrase.
  if ((await readConfig(store)).generation !== old.generation) throw raced();
  await store.put(CONFIG_KEY, bytes);
  if (!(await store.get(CONFIG_KEY)).equals(bytes)) throw raced();
  noteGeneration(repository, config);
  return (repository.config = config);
}

export async function changeSettings(
  repository: OpenRepository,
  changes: Partial<Settings>,
): Promise<Config> {
  const { config: old } = repository;
  const settings = applySettings(old, changes, old.encrypted, repository.warn);
  const changed = (Object.keys(settings) as (keyof Settings)[]).filter(
    (name) => settings[name] !== old[name],
  );
  if (changed.length === 0) return old;
  const config = await updateConfig(repository, settings);
  if (changed.includes('chunker') || changed.includes('hash')) {
    repository.warn('Files read from now on will not deduplicate against older data, which stays readable.');
  }
  return config;
}
