import path from 'node:path';
import { LarderError, UsageError } from '../../shared/errors.js';
import type { Totals } from '../../shared/format/entry.js';
import { formatSnapshotName } from '../../shared/format/snapshot-name.js';
import type { BytePath } from '../fs/byte-path.js';
import { displayPath } from '../fs/display.js';
import { typeOf } from '../fs/stat.js';
import { ruleOf } from '../patterns/rule.js';
import type { ChunkReader } from '../read/chunk-reader.js';
import { type OpenSnapshot, type Place, withPlace } from '../read/snapshot.js';
import { type Controls, type Problem, type Progress, withProgress } from '../report.js';
import type { Repository } from '../repository/repository.js';
import { attributesOf, type Unset } from './attributes.js';
import { Comparer, existing } from './compare.js';
import { isBlockDevice, restoreOntoDevice } from './device.js';
import { FileWriter } from './file-writer.js';
import { type Choice, isPartial } from './selection.js';
import { onlyFile } from './stream.js';
import { Tally } from './tally.js';
import { Target } from './target.js';
import { TreeRestorer } from './tree-restorer.js';
import { measurePlace, walkPlace } from './walk.js';

/** Below this many entries, reading directories one by one costs less than fetching them all. */
const PREFETCH_FROM = 200;

export interface RestoreOptions extends Controls, Pick<Choice, 'patterns'> {
  /** `SNAPSHOT` or `SNAPSHOT::PATH`. */
  snapshot: string;
  /** A directory, which is created if need be; or a block device, for one image or file. */
  target: string;
  namespace?: string;
  /** Replace what differs. Without it, a target that holds different files is refused untouched. */
  overwrite?: boolean;
  /** Set owners by their stored numbers, even where this machine gives their names other numbers. */
  numericOwner?: boolean;
}

export interface RestoreResult {
  id: string;
  snapshot: string;
  target: string;
  /** Everything but directories that is now in place, the `unchanged` included. */
  files: number;
  unchanged: number;
  directories: number;
  bytes: number;
  bytesDownloaded: number;
  /** How many entries went without their owner, mode, time, xattrs and so on. */
  unset: Unset;
  /** What was not restored. */
  problems: Problem[];
}

/** A place that is about to be read whole, and how much of it is chosen. */
export interface Chosen {
  snapshot: OpenSnapshot;
  place: Place;
  totals: Totals;
}

/** What is already in place. Throws, before anything is written, if something else has one of the names. */
async function findIdentical(
  reader: ChunkReader,
  place: Place,
  target: BytePath,
  options: Choice & Controls,
): Promise<Set<BytePath>> {
  const comparer = new Comparer(reader, options.signal);
  const identical = new Set<BytePath>();
  await walkPlace(reader, place, options, target, {
    async visit(entry, inner) {
      options.signal?.throwIfAborted();
      const old = existing(inner);
      if (!old) return false;
      if (entry.tree && typeOf(old) === 'directory') return true;
      if (await comparer.isSame(entry, inner, old)) return void identical.add(inner);
      throw new LarderError(
        `${displayPath(inner)} exists and differs from the snapshot's. Nothing was restored: choose another target, or add --overwrite.`,
      );
    },
    // The restore itself will report it.
    damaged() {},
  });
  return identical;
}

async function intoFolder(
  repository: Repository,
  { snapshot: { reader, listed }, place }: Chosen,
  tally: Tally,
  options: RestoreOptions & Choice,
): Promise<void> {
  const { signal, numericOwner } = options;
  const target = new Target(options.target, listed.id);
  const identical = options.overwrite ? undefined : await findIdentical(reader, place, target.path, options);
  const writer = new FileWriter(repository, reader, tally, options);
  try {
    target.begin(place.entry.tree && place.path !== '' ? place.entry : undefined);
    const comparer = new Comparer(reader, signal);
    const parts = { place, comparer, writer, tally, snapshotId: listed.id, identical, numericOwner, signal };
    const restorer = new TreeRestorer(target.path, parts);
    await walkPlace(reader, place, options, target.path, restorer);
    await restorer.finish();
    target.finish(attributesOf(place.entry, numericOwner), tally.unset);
  } finally {
    await writer.close();
    target.close();
  }
}

async function ontoDevice(
  { snapshot, place }: Chosen,
  tally: Tally,
  options: RestoreOptions & Choice,
): Promise<void> {
  const content = isPartial(options) ? undefined : await onlyFile(snapshot, place);
  if (!content)
    throw new UsageError('A device takes one image. Name it as SNAPSHOT::NAME, with no --pattern.');
  await restoreOntoDevice(snapshot.reader, content, tally, options);
}

/** Opens `SNAPSHOT[::PATH]` for `work`. Throws if the choice matches nothing there. */
export async function withChosen<T>(
  repository: Repository,
  options: Omit<RestoreOptions, 'target'> & Choice,
  work: (chosen: Chosen) => Promise<T>,
): Promise<T> {
  options.signal?.throwIfAborted();
  options.patterns?.forEach(ruleOf);
  return withPlace(repository, options.snapshot, { ...options, withData: true }, async (snapshot, place) => {
    const { reader, listed } = snapshot;
    const all = place.entry.totals;
    if (!listed.confirmed) repository.warn('This backup never finished, so files may be missing from it.');
    if (all && all.files + all.directories >= PREFETCH_FROM) await reader.prefetchTrees();
    return work({ snapshot, place, totals: await measurePlace(reader, place, options, options.signal) });
  });
}

/** Restores all it can. Whatever it could not is in the result's `problems`. */
export async function restore(
  repository: Repository,
  options: RestoreOptions & Choice,
): Promise<RestoreResult> {
  if (options.target === '') throw new UsageError('The target is empty. Give the path of a folder.');
  return withChosen(repository, options, async (chosen) => {
    const { reader, listed } = chosen.snapshot;
    const tally = new Tally();
    const measure = (): Progress => ({
      files: tally.files,
      bytes: tally.progress,
      totalBytes: chosen.totals.bytes,
      bytesTransferred: reader.bytesDownloaded,
    });
    await withProgress(options, measure, () =>
      isBlockDevice(options.target)
        ? ontoDevice(chosen, tally, options)
        : intoFolder(repository, chosen, tally, options),
    );
    const { files, unchanged, directories, bytes, unset, problems } = tally;
    return {
      id: listed.id,
      snapshot: formatSnapshotName(listed),
      target: path.resolve(options.target),
      files,
      unchanged,
      directories,
      bytes,
      bytesDownloaded: reader.bytesDownloaded,
      unset,
      problems,
    };
  });
}
