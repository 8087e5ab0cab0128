import { LarderError, NotFoundError } from '../errors.js';
import { type Config, CONFIG_KEY, decodeConfig } from '../format/config.js';
import type { Store } from '../store/store.js';

/** A repository as seen without a key. */
export interface Bucket {
  store: Store;
  config: Config;
}

export class NoRepositoryError extends LarderError {}

export async function readConfig(store: Store): Promise<Config> {
  try {
    return decodeConfig(await store.get(CONFIG_KEY));
  } catch (cause) {
    if (!(cause instanceof NotFoundError)) throw cause;
    throw new NoRepositoryError(
      `There is no repository at ${store.url}. Check the address, or create one with "larder init".`,
      { cause },
    );
  }
}
