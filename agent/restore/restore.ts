import fs from 'node:fs';
import path from 'node:path';
import { LarderError, UsageError } from '../../shared/errors.js';
import { formatSnapshotName } from '../../shared/format/snapshot-name.js';
import { type BytePath, fromBytes, join, native } from '../fs/byte-path.js';
import { displayPath } from '../fs/display.js';
import { reasonOf } from '../fs/io.js';
import { typeOf } from '../fs/stat.js';
import type { ChunkReader } from '../read/chunk-reader.js';
import { type OpenSnapshot, type Place, withPlace } from '../read/snapshot.js';
import { type TreeVisitor, walkTree } from '../read/tree.js';
import { type Controls, type Problem, type Progress, withProgress } from '../report.js';
import type { Repository } from '../repository/repository.js';
import { applyAttributes, attributesOf, type Unset } from './attributes.js';
import { existing, isSame } from './compare.js';
import { FileWriter } from './file-writer.js';
import { Tally } from './tally.js';
import { TreeRestorer } from './tree-restorer.js';

/** Below this many entries, reading directories one by one costs less than fetching them all. */
const PREFETCH_FROM = 200;

export interface RestoreOptions extends Controls {
  /** `SNAPSHOT` or `SNAPSHOT::PATH`. */
  snapshot: string;
  /** A directory. It is created if need be. */
  target: string;
  namespace?: string;
  /** Replace what differs. Without it, a target that holds different files is refused untouched. */
  overwrite?: boolean;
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
  /** How many entries went without their owner, mode or time. */
  unset: Unset;
  /** What was not restored. */
  problems: Problem[];
}

/** A directory's contents go into the target; anything else goes there under its own name. */
async function walkPlace(
  reader: ChunkReader,
  { entry }: Place,
  target: BytePath,
  visitor: TreeVisitor,
): Promise<void> {
  if (entry.tree) await walkTree(reader, entry.tree, target, visitor);
  else await visitor.visit(entry, join(target, fromBytes(entry.name)));
}

/** What is already in place. Throws, before anything is written, if something else has one of the names. */
async function findIdentical(
  reader: ChunkReader,
  place: Place,
  target: BytePath,
  signal?: AbortSignal,
): Promise<Set<BytePath>> {
  const identical = new Set<BytePath>();
  await walkPlace(reader, place, target, {
    async visit(entry, inner) {
      signal?.throwIfAborted();
      const old = existing(inner);
      if (!old) return false;
      if (entry.tree && typeOf(old) === 'directory') return true;
      if (await isSame(reader, entry, inner, old)) return void identical.add(inner);
      throw new LarderError(
        `${displayPath(inner)} exists and differs from the snapshot's. Nothing was restored: choose another target, or add --overwrite.`,
      );
    },
    // The restore itself will report it.
    damaged() {},
  });
  return identical;
}

/** The target may itself be a link, since the user named it. */
function prepareTarget(given: string): { target: BytePath; isEmpty: boolean } {
  try {
    fs.mkdirSync(given, { recursive: true });
    const target = fromBytes(fs.realpathSync.native(given, 'buffer'));
    return { target, isEmpty: fs.readdirSync(native(target)).length === 0 };
  } catch (cause) {
    const why =
      fs.existsSync(given) && !fs.statSync(given).isDirectory() ? 'it is not a folder' : reasonOf(cause);
    throw new LarderError(`Cannot restore into ${given}: ${why}. Choose another target.`, { cause });
  }
}

async function restorePlace(
  repository: Repository,
  { reader, listed }: OpenSnapshot,
  place: Place,
  options: RestoreOptions,
): Promise<RestoreResult> {
  const { entry } = place;
  const { signal } = options;
  const { target, isEmpty } = prepareTarget(options.target);
  const tally = new Tally();
  const totalBytes = entry.totals?.bytes ?? entry.content?.size ?? 0;
  const measure = (): Progress => {
    return {
      files: tally.files,
      bytes: tally.progress,
      totalBytes,
      bytesTransferred: reader.bytesDownloaded,
    };
  };
  const writer = new FileWriter(repository, reader, tally, options);
  try {
    await withProgress(options, measure, async () => {
      if (entry.totals && entry.totals.files + entry.totals.directories >= PREFETCH_FROM)
        await reader.prefetchTrees();
      const identical = options.overwrite ? undefined : await findIdentical(reader, place, target, signal);
      const restorer = new TreeRestorer(target, {
        reader,
        writer,
        tally,
        snapshotId: listed.id,
        identical,
        signal,
      });
      await walkPlace(reader, place, target, restorer);
      await restorer.finish();
    });
  } finally {
    await writer.close();
  }
  // A folder that already held something, such as /tmp or a home, is not the snapshot's to change.
  if (entry.tree && place.path !== '' && isEmpty) applyAttributes(target, attributesOf(entry), tally.unset);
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
}

/** Restores all it can. Whatever it could not is in the result's `problems`. */
export async function restore(repository: Repository, options: RestoreOptions): Promise<RestoreResult> {
  options.signal?.throwIfAborted();
  if (options.target === '') throw new UsageError('The target is empty. Give the path of a folder.');
  return withPlace(repository, options.snapshot, { ...options, withData: true }, (snapshot, place) => {
    if (!snapshot.listed.confirmed)
      repository.warn('This backup never finished, so files may be missing from it.');
    return restorePlace(repository, snapshot, place, options);
  });
}
