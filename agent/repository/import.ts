import { listBundles } from '../../shared/catalog/bundles.js';
import { readConfig } from '../../shared/catalog/config.js';
import { currentSnapshots, listSnapshots } from '../../shared/catalog/snapshots.js';
import type { RepositoryKey } from '../../shared/crypto/key.js';
import { LarderError } from '../../shared/errors.js';
import type { Config } from '../../shared/format/config.js';
import { openIndex } from '../chunk-index/refresh.js';
import { findHome, type Home } from './home.js';
import { loadKey, mergeKeys, readKeyFile, storeKey } from './keyring.js';
import { fullLocation } from './locate.js';
import { type OpenOptions, withKey, withNewStore } from './open.js';
import { isSamePlace, listProfiles, placeProfile, profileFor, saveProfile } from './profiles.js';
import { checkAgainstKey, checkAgainstProfile } from './trust.js';

export interface ImportOptions extends OpenOptions {
  url: string;
  /** The profile's name. */
  name?: string;
  keyFiles?: readonly string[];
}

export interface ImportResult {
  repository: string;
  url: string;
  profile: string;
  encrypted: boolean;
  writeOnly: boolean;
  snapshots: number;
  bundles: number;
}

function gatherKey(home: Home, config: Config, files: readonly string[]): RepositoryKey {
  const given = files.map((file) => {
    const key = readKeyFile(file);
    // An unencrypted config is refused below, for the graver reason.
    if (key.repository === config.repository || !config.encrypted) return key;
    throw new LarderError(`The key in ${file} belongs to another repository. Check the key and the URL.`);
  });
  const keys = [loadKey(home, config.repository) ?? [], given].flat();
  const key = checkAgainstKey(config, keys.length > 0 ? keys.reduce(mergeKeys) : undefined);
  if (key) return key;
  throw new LarderError('This repository is encrypted. Give its key with --key FILE.');
}

/** Makes a profile and the local index for a repository, from the bucket alone. */
export async function importRepository(options: ImportOptions): Promise<ImportResult> {
  const home = findHome(options.home);
  const location = await fullLocation(options.url, options);
  const place = placeProfile(home, location, options.name);
  return withNewStore(location, options, async (store) => {
    const config = await readConfig(store);
    for (const profile of listProfiles(home)) {
      if (isSamePlace(profile.location, location)) checkAgainstProfile(config, profile);
    }
    const key = gatherKey(home, config, options.keyFiles ?? []);
    const repository = withKey({ store, config, home, location }, key, options);
    const listing = await listBundles(store);
    (await openIndex(repository, listing)).close();
    const snapshots = await currentSnapshots(repository, (await listSnapshots(store)).snapshots);
    if (key.encrypted) storeKey(home, key);
    saveProfile(home, profileFor(place, location, config));
    store.close();
    return {
      repository: config.repository,
      url: location.url,
      profile: place.name,
      encrypted: config.encrypted,
      writeOnly: !key.private,
      snapshots: snapshots.length,
      bundles: listing.bundles.size,
    };
  });
}
