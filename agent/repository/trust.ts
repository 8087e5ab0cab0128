// The bucket's config is believed only as far as what this machine already knows agrees with it.
import { openKey, type RepositoryKey } from '../../shared/crypto/key.js';
import { DamageError, LarderError } from '../../shared/errors.js';
import type { Config } from '../../shared/format/config.js';
import type { Profile } from './profiles.js';

function refuse(what: string): never {
  throw new DamageError(`${what} Nothing was read or written. Put the real config back in the bucket.`);
}

function checkPinned(config: Config, encrypted: boolean, verifyKey: Uint8Array): void {
  if (encrypted && !config.encrypted) {
    refuse("The repository's config has encryption switched off, but this repository is encrypted.");
  }
  if (!config.verifyKey.equals(verifyKey) || encrypted !== config.encrypted) {
    refuse("The repository's config is signed by another key: its public key has been swapped.");
  }
}

export function checkAgainstProfile(config: Config, profile: Profile): void {
  if (config.repository !== profile.repository && !(profile.encrypted && !config.encrypted)) {
    throw new LarderError(
      `${profile.location.url} holds another repository than the profile "${profile.name}" was made for. If that is intended, run "larder profile remove ${profile.name}" and import it.`,
    );
  }
  checkPinned(config, profile.encrypted, Buffer.from(profile.verifyKey, 'hex'));
  if (config.generation < profile.generation) {
    refuse(
      `An older config was put back: it is generation ${config.generation}, and this machine has seen ${profile.generation}.`,
    );
  }
}

/** The key to use with `config`: the one held, or for an unencrypted repository the one anyone can derive. */
export function checkAgainstKey(config: Config, held: RepositoryKey | undefined): RepositoryKey | undefined {
  const key = held ?? (config.encrypted ? undefined : openKey(config.repository));
  if (key) checkPinned(config, key.encrypted, key.verifyKey);
  return key;
}
