import { markedManifest } from '../../catalog/pins.js';
import { listSnapshots } from '../../catalog/snapshots.js';
import type { SnapshotId } from '../../format/ids.js';
import { markKey, markPrefix } from '../../format/marker.js';
import { hasPassed, MARGINS } from '../../retention/margins.js';
import type { Store } from '../../store/store.js';

/** Deletes the markers of doomed snapshots that are gone, and after 30 days the `doomed` marks themselves. */
export async function clearLeftovers(store: Store, now: number): Promise<void> {
  const prefix = markPrefix('doomed');
  const marks = await store.list(prefix);
  if (marks.length === 0) return;
  const { snapshots, strays } = await listSnapshots(store);
  const gone = new Map(marks.map(({ key, modified }) => [key.slice(prefix.length) as SnapshotId, modified]));
  for (const { id } of snapshots) gone.delete(id);
  const markers = strays
    .map(({ key }) => key)
    .filter((key) => gone.has(markedManifest(key)?.id as SnapshotId));
  // Markers first: one with neither a manifest nor a `doomed` mark means a lost snapshot.
  if (markers.length > 0) await store.delete(markers);
  const spent = [...gone].filter(([, since]) => hasPassed(MARGINS.tombstone, since, now));
  if (spent.length > 0) await store.delete(spent.map(([id]) => markKey('doomed', id)));
}
