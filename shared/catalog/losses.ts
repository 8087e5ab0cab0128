// Finds the snapshots that are gone for no known reason. The evidence that one existed is its receipt, the census,
// what is left of its own objects, or this machine's memory. The reason can only be a removal record, or the census's
// note of one.
//
// Receipts are listed first, since one is deleted only once a census has counted its snapshot.
// The order of the other reads rules out false alarms. The census comes before the snapshots, so all that it names was complete
// before the listing began. Records come after them, since a removal writes its record before it deletes. The census
// is read again last, since a record is deleted only once a census has taken note of it.
import { DamageError, isAccessDenied, LarderError, unlessDenied } from '../errors.js';
import { parseReceiptKey, receiptKeyOf, shortId } from '../format/census.js';
import type { SnapshotId } from '../format/ids.js';
import { manifestSpareKey } from '../format/snapshot-copy.js';
import {
  CONFIRMED_SUFFIX,
  formatSnapshotName,
  parseManifestKey,
  type SnapshotName,
  SNAPSHOTS_PREFIX,
} from '../format/snapshot-name.js';
import { mapParallel } from '../parallel.js';
import type { Store } from '../store/store.js';
import { readCensus, replaceCensus, type StoredCensus } from './census.js';
import type { KeylessRepository } from './config.js';
import { isBeyondDoom, withdrawRemoval } from './discard.js';
import { hasRemoval, listRemovals, readRemains, recordRemoval, type RemovedSnapshot } from './removals.js';
import { listSnapshots, manifestOfStray, type SnapshotListing } from './snapshots.js';
import { type BundleListing, listBundles } from './bundles.js';

/** A backup that takes longer has written checkpoints. */
const FIRST_BACKUP = 24 * 60 * 60 * 1000;

export interface LostSnapshot extends SnapshotName {
  id: SnapshotId;
  /** Where its manifest should be. */
  key: string;
}

/** The snapshots that are there, and those that should be. */
export interface RollCall extends SnapshotListing {
  lost: LostSnapshot[];
  census: StoredCensus;
  /** The manifest keys of the snapshots that have a receipt. */
  receipts: string[];
}

export function lossOf(lost: LostSnapshot): DamageError {
  return new DamageError(
    `Snapshot ${lost.id.slice(0, 8)} (${formatSnapshotName(lost)}) is missing, with no record of its removal.`,
  );
}

export const LOSS_ADVICE =
  'Nothing is deleted until the missing snapshots are back, from a copy or by "larder undelete". To give them up, run "larder verify --accept-loss".';

/** How often a reader starts again because a snapshot came back. After that it counts as lost. */
export const MAX_LOOKS = 4;

export interface Absences {
  lost: LostSnapshot[];
  /** Known to have been complete, and there again. The caller has not seen what they pin. */
  back: LostSnapshot[];
}

/**
 * Looks for `suspects`, manifest keys that a listing under `prefix` did not show. `isKnown` says which are known to
 * have been complete; for the others, a leftover marker or spare is the only evidence.
 */
export async function lookFor(
  store: Store,
  suspects: Iterable<string>,
  isKnown: (key: string) => boolean,
  prefix = SNAPSHOTS_PREFIX,
): Promise<Absences> {
  let open = [...new Set(suspects)].sort().map((key) => ({ ...parseManifestKey(key)!, key }));
  if (open.length === 0) return { lost: [], back: [] };
  const recorded = new Set((await listRemovals(store, prefix)).map(({ key }) => key));
  open = open.filter(({ key }) => !recorded.has(key));
  const judge = async ({ key }: LostSnapshot): Promise<keyof Absences | undefined> => {
    if (await store.head(key)) return isKnown(key) ? 'back' : undefined;
    if (await hasRemoval(store, key)) return undefined;
    const didExist =
      isKnown(key) || (await store.head(key + CONFIRMED_SUFFIX)) || (await store.head(manifestSpareKey(key)));
    return didExist ? 'lost' : undefined;
  };
  const verdicts = await mapParallel(open, 16, (suspect) =>
    judge(suspect).catch((error: unknown) => {
      if (!isAccessDenied(error)) throw error;
      // Credentials that are kept to another namespace cannot look again, so the listing has the last word.
      return isKnown(suspect.key) ? 'lost' : undefined;
    }),
  );
  const [lost, back] = ['lost', 'back'].map((wanted) => open.filter((_, at) => verdicts[at] === wanted));
  if (lost.length === 0) return { lost, back };
  const { removed } = await readCensus(store);
  return { lost: lost.filter(({ id }) => !removed.has(shortId(id))), back };
}

/** As `lookFor`, for a caller that does not look again, and to which one that is back is therefore still missing. */
export async function unexplained(...search: Parameters<typeof lookFor>): Promise<LostSnapshot[]> {
  const { lost, back } = await lookFor(...search);
  return [...lost, ...back];
}

/** Those of these manifest keys under `prefix` that a listing of it does not show. */
export function unlisted(keys: readonly string[], { snapshots }: SnapshotListing, prefix: string): string[] {
  const listed = new Set(snapshots.map(({ key }) => key));
  return keys.filter((key) => key.startsWith(prefix) && !listed.has(key) && parseManifestKey(key));
}

export async function callRoll(
  { store, memory }: Pick<KeylessRepository, 'store' | 'memory'>,
  prefix = SNAPSHOTS_PREFIX,
  looksLeft = MAX_LOOKS,
): Promise<RollCall> {
  const remembered = memory?.recall('snapshots') ?? [];
  const receipts = (await store.list(receiptKeyOf(prefix))).flatMap(({ key }) => parseReceiptKey(key) ?? []);
  const census = await readCensus(store);
  const listing = await listSnapshots(store, prefix);
  const ids = new Set(listing.snapshots.map(({ id }) => id));
  // What bears the id of a listed snapshot under another name is a forgery, and no loss.
  const isAbsent = (key: string): boolean => !ids.has(idOf(key));
  const known = new Set(
    unlisted([...census.complete, ...remembered, ...receipts.filter(isAbsent)], listing, prefix),
  );
  const leftovers = listing.strays.flatMap((stray) => manifestOfStray(stray) ?? []).filter(isAbsent);
  const { lost, back } = await lookFor(store, [...known, ...leftovers], (key) => known.has(key), prefix);
  if (back.length > 0 && looksLeft > 1) return callRoll({ store, memory }, prefix, looksLeft - 1);
  return { ...listing, lost: [...lost, ...back], census, receipts };
}

/** Whether nothing at all shows that a snapshot was ever made or removed. Bundles beside that are not garbage. */
export async function isBlank(store: Store, { snapshots, lost, census }: RollCall): Promise<boolean> {
  if (snapshots.length + lost.length + census.keys.length > 0) return false;
  return (await listRemovals(store)).length === 0 && (await readCensus(store)).keys.length === 0;
}

/**
 * What to say of bundles beside no trace of any snapshot. While they are young that may be a first backup, and is no
 * damage. `listing` must be older than `roll` if a deletion rests on the answer.
 */
export async function blankFault(
  store: Store,
  roll: RollCall,
  now: number,
  listing?: Pick<BundleListing, 'bundles'>,
): Promise<LarderError | undefined> {
  if (!(await isBlank(store, roll))) return undefined;
  const bundles = [...(listing ?? (await listBundles(store))).bundles.values()];
  if (bundles.length === 0) return undefined;
  const state = 'The repository holds data, but no snapshot and no record that one was removed';
  const advice = 'Nothing is deleted until there is one, or --accept-loss is given.';
  return bundles.some(({ modified }) => now - modified >= FIRST_BACKUP)
    ? new DamageError(`${state}: put snapshots/ back, or run "larder undelete". ${advice}`)
    : new LarderError(`${state}. A first backup may be under way. ${advice}`);
}

/**
 * Records the removal of a snapshot that is lost, so that its absence stops nothing any more. Its marks of
 * protection stay, in case it is found and put back.
 */
export async function giveUp(store: Store, { key }: Pick<LostSnapshot, 'key'>): Promise<void> {
  await recordRemoval(store, key, (await readRemains(store, key)) ?? {});
  await store.delete([key + CONFIRMED_SUFFIX, manifestSpareKey(key)]);
}

/**
 * Brings the census up to date with a roll call of the whole repository, and returns the removals that it has taken
 * note of. A lost snapshot stays in it. With `always`, it is written even if empty, or in place of a damaged one.
 */
export async function takeCensus(store: Store, roll: RollCall, always = false): Promise<RemovedSnapshot[]> {
  const { census: old, snapshots, lost } = roll;
  if (old.fault && !always) return [];
  const listed = new Set(snapshots.map(({ key }) => key));
  const records = await listRemovals(store);
  const done = records.filter(({ key }) => !listed.has(key));
  const removed = new Set([...old.removed, ...done.map(({ id }) => shortId(id))]);
  const complete = snapshots.filter(({ confirmed }) => confirmed);
  const recorded = new Set(records.map(({ key }) => key));
  for (const snapshot of complete) {
    // A snapshot that is back is guarded again. One whose removal is under way or was cut short is still doomed.
    const isBack =
      !recorded.has(snapshot.key) ||
      ((await isBeyondDoom(store, snapshot)) && (await unlessDenied(withdrawRemoval(store, snapshot))));
    if (isBack) removed.delete(shortId(snapshot.id));
  }
  const keys = [...old.complete, ...complete.map(({ key }) => key), ...lost.map(({ key }) => key)];
  const next = { complete: new Set(keys.filter((key) => !removed.has(shortId(idOf(key))))), removed };
  if (always || next.complete.size + removed.size > 0) await replaceCensus(store, old, next);
  const counted = roll.receipts.filter((key) => next.complete.has(key) || removed.has(shortId(idOf(key))));
  if (counted.length > 0) await unlessDenied(store.delete(counted.map(receiptKeyOf)));
  return done;
}

function idOf(manifestKey: string): SnapshotId {
  return manifestKey.slice(-64) as SnapshotId;
}

/** Gives up every lost snapshot, and lets the bundles of a store with no trace of any snapshot be deleted. */
export async function acceptLosses(repository: KeylessRepository): Promise<LostSnapshot[]> {
  const roll = await callRoll(repository);
  await mapParallel(roll.lost, 8, (lost) => giveUp(repository.store, lost));
  await takeCensus(repository.store, roll, true);
  return roll.lost;
}
