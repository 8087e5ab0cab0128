import { LarderError } from '../errors.js';
import { DirectoryStore } from './directory.js';
import type { Store, StoreLocation, StoreOptions } from './store.js';
import { normalizeStoreUrl } from './url.js';

/** Sends no request and creates nothing: a wrong location shows on first use. */
export async function openStore(location: StoreLocation, options: StoreOptions = {}): Promise<Store> {
  const url = normalizeStoreUrl(location.url);
  if (!url.startsWith('s3://')) return new DirectoryStore(url, options);
  throw new LarderError('S3 is not supported yet; use a directory.');
}
