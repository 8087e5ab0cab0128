import { DamageError, type LarderError, NotFoundError } from '../errors.js';
import { FrameSet } from '../format/frame-set.js';
import type { SnapshotId } from '../format/ids.js';
import type { Manifest } from '../format/manifest.js';
import { mapParallel } from '../parallel.js';
import type { ObjectInfo, Store } from '../store/store.js';
import type { KeylessRepository } from './config.js';
import { isObjectFault, orFault } from './headers.js';
import { callRoll, lookFor, type LostSnapshot, MAX_LOOKS, type RollCall } from './losses.js';
import { type ListedSnapshot, manifestOfStray, readManifest } from './snapshots.js';

/** A manifest whose pins cannot be known. */
export interface ManifestFault {
  key: string;
  /** Unless its name is no longer a snapshot's. */
  snapshot?: SnapshotId;
  error: LarderError;
}

export interface Pins extends RollCall {
  /** What every readable manifest pins, confirmed or not. */
  pins: FrameSet;
  /** If there are any, or any snapshot is `lost`, `pins` is incomplete and nothing may be deleted. */
  faults: ManifestFault[];
}

function faultOf(key: string, snapshot: SnapshotId, error: LarderError): ManifestFault {
  if (!(error instanceof DamageError)) return { key, snapshot, error };
  // The whole id: an agent can name an object so that its first digits are a real snapshot's.
  const advice = `Put it back from a copy, or give it up with "larder remove ${snapshot}".`;
  return { key, snapshot, error: new DamageError(`${error.message} ${advice}`) };
}

function misnamed(key: string): ManifestFault {
  const message = `${JSON.stringify(key)} is a manifest that does not match its name. Rename it back, or delete it.`;
  return { key, error: new DamageError(message) };
}

/** Visits each manifest that is still there, and returns the faults of those that cannot be read. */
export async function readManifests(
  bucket: KeylessRepository,
  snapshots: readonly ListedSnapshot[],
  visit: (manifest: Manifest, snapshot: ListedSnapshot) => void,
): Promise<ManifestFault[]> {
  const faults: ManifestFault[] = [];
  await mapParallel(snapshots, 12, async (snapshot) => {
    const manifest = await orFault(readManifest(bucket, snapshot));
    if (!isObjectFault(manifest)) visit(manifest, snapshot);
    else if (!(manifest instanceof NotFoundError)) faults.push(faultOf(snapshot.key, snapshot.id, manifest));
  });
  return faults;
}

/** A stray may be a manifest that was renamed. A file manager's litter is not. */
async function strayFault(store: Store, stray: ObjectInfo): Promise<ManifestFault | undefined> {
  if (manifestOfStray(stray)) return undefined;
  const start = await orFault(store.get(stray.key, { offset: 0, length: 8 }));
  return isObjectFault(start) || start.toString('latin1') !== 'LRDRMANI' ? undefined : misnamed(stray.key);
}

export async function strayFaults(store: Store, strays: readonly ObjectInfo[]): Promise<ManifestFault[]> {
  return (await mapParallel(strays, 8, (stray) => strayFault(store, stray))).flatMap((fault) => fault ?? []);
}

/** What reading some listed manifests showed. */
export interface ManifestsRead {
  sound: Set<SnapshotId | undefined>;
  unread: ManifestFault[];
  /** Complete when listed, and now gone with no record. */
  lost: LostSnapshot[];
}

/** As `readManifests`, and finds out what became of each complete snapshot that has gone since it was listed. */
export async function readListed(
  bucket: KeylessRepository,
  snapshots: readonly ListedSnapshot[],
  visit: (manifest: Manifest, snapshot: ListedSnapshot) => void,
): Promise<ManifestsRead> {
  const { sound, unread, lost }: ManifestsRead = { sound: new Set(), unread: [], lost: [] };
  for (let look = 1, waiting = snapshots; waiting.length > 0; look++) {
    const failed = await readManifests(bucket, waiting, (manifest, snapshot) => {
      sound.add(snapshot.id);
      visit(manifest, snapshot);
    });
    for (const fault of failed) unread.push(fault);
    const faulty = new Set(failed.map(({ key }) => key));
    const vanished = waiting.filter(
      ({ id, key, confirmed }) => confirmed && !sound.has(id) && !faulty.has(key),
    );
    const absent = await lookFor(
      bucket.store,
      vanished.map(({ key }) => key),
      () => true,
    );
    const back = new Set(look < MAX_LOOKS ? absent.back.map(({ key }) => key) : []);
    for (const snapshot of [...absent.lost, ...absent.back]) if (!back.has(snapshot.key)) lost.push(snapshot);
    waiting = vanished.filter(({ key }) => back.has(key));
  }
  return { sound, unread, lost };
}

/** What bears the id of a sound manifest is not that snapshot, and must not get it removed. */
export function faultsOf({ sound, unread }: ManifestsRead): ManifestFault[] {
  return unread.map((fault) => (sound.has(fault.snapshot) ? misnamed(fault.key) : fault));
}

/** Lists and reads every manifest. */
export async function readPins(
  bucket: KeylessRepository,
  visit: (manifest: Manifest, snapshot: ListedSnapshot) => void = () => {},
): Promise<Pins> {
  const roll = await callRoll(bucket);
  const pins = new FrameSet();
  const read = await readListed(bucket, roll.snapshots, (manifest, snapshot) => {
    pins.addAll(manifest.pins);
    visit(manifest, snapshot);
  });
  const faults = [...faultsOf(read), ...(await strayFaults(bucket.store, roll.strays))];
  faults.sort((a, b) => (a.key < b.key ? -1 : 1));
  return { ...roll, lost: [...roll.lost, ...read.lost], pins, faults };
}
