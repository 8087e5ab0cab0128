import { listBundles } from '../../shared/catalog/bundles.js';
import { FramesGoneError } from '../../shared/catalog/commit.js';
import { writerSecret } from '../../shared/crypto/key.js';
import { UsageError } from '../../shared/errors.js';
import { formatGroup, formatSnapshotName, formatTime } from '../../shared/format/snapshot-name.js';
import { openSnapshot } from '../read/snapshot.js';
import { type Controls, type Problem, withProgress } from '../report.js';
import type { Repository } from '../repository/repository.js';
import { CarryForward } from '../write/carry-forward.js';
import { SnapshotWriter } from '../write/snapshot-writer.js';
import { NO_BASELINE, SnapshotBaseline } from './baseline.js';
import { BackupRun, type RunPlan } from './run.js';
import { nameSnapshot, type Naming, previousSnapshot } from './series.js';
import { parseSources } from './sources.js';

const MAX_PASSES = 3;
const MAX_TAGS = 64;
const MAX_TAG_LENGTH = 256;

export interface BackupOptions extends Naming, Controls {
  /** Each is `PATH` or `NAME:PATH`. */
  sources: readonly string[];
  tags?: readonly string[];
  /** Read every file, changed or not. */
  full?: boolean;
  /** A snapshot to trust, in place of the local cache, for files of the same size and mtime. */
  ref?: string;
}

export interface BackupResult {
  id: string;
  /** `[namespace/]type/id/time`. */
  snapshot: string;
  group: string;
  time: string;
  /** Everything that is not a directory. */
  files: number;
  directories: number;
  bytes: number;
  bytesRead: number;
  bytesUploaded: number;
  /** The snapshot is complete but for these. */
  problems: Problem[];
}

function parseTags(tags: readonly string[]): string[] {
  if (tags.length > MAX_TAGS || tags.some((tag) => tag === '' || tag.length > MAX_TAG_LENGTH)) {
    throw new UsageError(`Give at most ${MAX_TAGS} tags, each of 1 to ${MAX_TAG_LENGTH} characters.`);
  }
  return [...new Set(tags)];
}

async function backUpOnce(repository: Repository, plan: RunPlan): Promise<BackupResult> {
  const { name } = plan;
  const [previous, listing] = await Promise.all([
    previousSnapshot(repository, name),
    listBundles(repository.store),
  ]);
  const carry = new CarryForward(previous?.summary);
  const writer = await SnapshotWriter.open(repository, { listing, preferred: previous?.pins, carry });
  const estimating = new AbortController();
  try {
    const run = new BackupRun(repository, writer, plan);
    run.tally.bytesExpected = previous?.summary.bytes;
    // Whatever stops the estimate will be met and reported by the real walk.
    if (plan.onProgress && !previous) run.estimate(estimating.signal).catch(() => {});
    const { manifest, summary } = await withProgress(
      plan,
      () => run.progress(),
      () => run.run(),
    );
    const { files, directories, bytes, bytesRead } = summary;
    return {
      id: manifest.id,
      snapshot: formatSnapshotName(name),
      group: formatGroup(name),
      time: formatTime(name.time),
      files,
      directories,
      bytes,
      bytesRead,
      bytesUploaded: writer.bytesUploaded,
      problems: run.tally.problems,
    };
  } finally {
    estimating.abort();
    writer.close();
  }
}

/** Resolves only once the snapshot is confirmed. */
export async function backup(
  repository: Repository,
  options: BackupOptions & Pick<RunPlan, 'checkpointInterval'>,
): Promise<BackupResult> {
  options.signal?.throwIfAborted();
  if (options.full && options.ref !== undefined)
    throw new UsageError('Give either --full or --ref, not both.');
  writerSecret(repository.key, repository.config.epoch);
  const sources = parseSources(options.sources);
  const plan: RunPlan = {
    ...options,
    sources,
    tags: parseTags(options.tags ?? []),
    name: nameSnapshot(repository, sources, options),
  };
  const ref = options.ref === undefined ? undefined : await openSnapshot(repository, options.ref, options);
  if (ref) plan.baseline = () => new SnapshotBaseline(ref.reader, ref.summary.root);
  else if (options.full) plan.baseline = () => NO_BASELINE;
  try {
    for (let pass = 1; ; pass++) {
      try {
        return await backUpOnce(repository, plan);
      } catch (error) {
        if (!(error instanceof FramesGoneError) || pass === MAX_PASSES) throw error;
        repository.warn('A vacuum removed data this backup had counted on. Reading those files again.');
      }
    }
  } finally {
    ref?.reader.close();
  }
}
