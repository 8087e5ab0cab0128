import { DirectoryStore } from './directory.js';
import type { Store, StoreLocation, StoreOptions } from './store.js';
import { normalizeStoreUrl } from './url.js';

/** Sends no request and creates nothing: a wrong location shows on first use. */
export async function openStore(location: StoreLocation, options: StoreOptions = {}): Promise<Store> {
  const url = normalizeStoreUrl(location.url);
  if (!url.startsWith('s3://')) return new DirectoryStore(url, options);
  const { S3Store } = await import('./s3/store.js');
  return S3Store.open({ ...location, url }, options);
}
