import { type BundleName, BUNDLES_PREFIX, parseBundleKey } from '../format/bundle.js';
import type { BundleId } from '../format/ids.js';
import { NOTICES_PREFIX, parseNoticeKey } from '../format/marker.js';
import type { ObjectInfo, Store } from '../store/store.js';

export interface ListedBundle extends BundleName, ObjectInfo {}

export interface BundleListing {
  bundles: Map<BundleId, ListedBundle>;
  /** Each condemned bundle, present or not, with the time of its notice by the store's clock. */
  condemned: Map<BundleId, number>;
}

export async function listNotices(store: Store): Promise<Map<BundleId, number>> {
  const condemned = new Map<BundleId, number>();
  for (const { key, modified } of await store.list(NOTICES_PREFIX)) {
    const id = parseNoticeKey(key);
    if (id) condemned.set(id, modified);
  }
  return condemned;
}

/**
 * Notices first, bundles after. The other way round, a bundle could be listed, then condemned and deleted, and
 * its notice dropped, and still pass for a home.
 */
export async function listBundles(store: Store): Promise<BundleListing> {
  const condemned = await listNotices(store);
  const bundles = new Map<BundleId, ListedBundle>();
  for (const object of await store.list(BUNDLES_PREFIX)) {
    const name = parseBundleKey(object.key);
    if (name) bundles.set(name.id, { ...object, id: name.id, kind: name.kind });
  }
  return { bundles, condemned };
}

/** Whether a bundle is present, as long as its table says, and not condemned. */
export function isHome(listing: BundleListing, bundle: { id: BundleId; size: number }): boolean {
  return !listing.condemned.has(bundle.id) && listing.bundles.get(bundle.id)?.size === bundle.size;
}
