import os from 'node:os';
import path from 'node:path';
import { LarderError } from '../../shared/errors.js';
import type { Manifest } from '../../shared/format/manifest.js';
import type { SnapshotName } from '../../shared/format/snapshot-name.js';
import type { Archive, Summary } from '../../shared/format/summary.js';
import { toBytes } from '../fs/byte-path.js';
import { displayPath, jsonPath } from '../fs/display.js';
import { prepareFolder } from '../fs/pending-file.js';
import { typeOf } from '../fs/stat.js';
import type { Controls, Progress } from '../report.js';
import type { Repository } from '../repository/repository.js';
import type { SnapshotWriter } from '../write/snapshot-writer.js';
import { DirectoryWriter } from '../write/tree-writer.js';
import type { Baseline } from './baseline.js';
import { startCheckpoints } from './checkpoints.js';
import { FileReader } from './file-reader.js';
import { FilesCache, FilesCacheWriter } from './files-cache.js';
import { ownFolderTest } from './own-folders.js';
import { digestOf } from './series.js';
import { type Source, topOf } from './sources.js';
import { Tally } from './tally.js';
import { TreeSaver } from './tree-saver.js';
import { type Node, walk } from './walk.js';

const CHECKPOINT_INTERVAL = 10 * 60 * 1000;

export interface RunPlan extends Controls {
  name: SnapshotName;
  sources: readonly Source[];
  tags: string[];
  /** What to trust in place of the local cache. */
  baseline?: () => Baseline;
  /** In milliseconds. */
  checkpointInterval?: number;
}

/** One pass over the sources, ending in a commit. */
export class BackupRun {
  readonly tally = new Tally();
  private readonly reader: FileReader;
  private readonly root: DirectoryWriter;
  private readonly archives: Archive[] = [];
  private readonly caches: FilesCacheWriter[] = [];
  private saver?: TreeSaver;

  constructor(
    private readonly repository: Repository,
    private readonly writer: SnapshotWriter,
    private readonly plan: RunPlan,
  ) {
    this.reader = new FileReader(repository, writer, plan);
    this.root = new DirectoryWriter(writer.storeMeta);
  }

  progress(): Progress {
    const { files, bytesUnchanged, bytesExpected } = this.tally;
    const bytes = bytesUnchanged + this.reader.bytesRead;
    const totalBytes = bytesExpected === undefined ? undefined : Math.max(bytes, bytesExpected);
    return { files, bytes, totalBytes, bytesTransferred: this.writer.bytesUploaded };
  }

  /** Adds up the sources' sizes beside the real walk, so that progress can show the time left. */
  async estimate(signal: AbortSignal): Promise<void> {
    let bytes = 0;
    const ignore = (): void => {};
    const leaf = ({ stat }: Node): void => void (bytes += typeOf(stat) === 'file' ? stat.size : 0);
    for (const top of this.plan.sources.map(topOf)) {
      const excludes = ownFolderTest(this.repository.ownFolders, top);
      await walk(top, { excludes, signal }, { enter: ignore, leave: ignore, skipped: ignore, leaf });
    }
    this.tally.bytesExpected = bytes;
  }

  async run(): Promise<{ manifest: Manifest; summary: Summary }> {
    const { reader, writer, plan } = this;
    const stopCheckpoints = startCheckpoints(
      reader,
      writer,
      plan.checkpointInterval ?? CHECKPOINT_INTERVAL,
      () => writer.checkpoint(plan.name, this.summarize(this.saver?.rootSoFar() ?? this.root)),
    );
    try {
      for (const source of plan.sources) await this.save(source);
      await stopCheckpoints();
      await reader.whileFlushed(async () => {});
      plan.signal?.throwIfAborted();
      // Safe even if the commit fails, since the next run looks every chunk up.
      for (const cache of this.caches) cache.commit();
      const summary = this.summarize(this.root);
      void reader.close();
      return { manifest: await writer.commit(plan.name, summary), summary };
    } finally {
      await reader.close();
      await stopCheckpoints();
      for (const cache of this.caches) cache.discard();
    }
  }

  private async save(source: Source): Promise<void> {
    const { repository, reader, writer, tally, plan } = this;
    const folder = prepareFolder(path.join(repository.cacheDir, 'files'));
    const file = path.join(folder, digestOf(repository, [source.name, source.path]));
    const top = topOf(source);
    const excludes = ownFolderTest(repository.ownFolders, top);
    const cache = new FilesCacheWriter(file);
    this.caches.push(cache);
    this.archives.push({
      name: toBytes(source.name),
      kind: typeOf(top.stat) === 'file' ? 'file' : 'tree',
      source: toBytes(source.path),
    });
    const baseline = plan.baseline?.() ?? new FilesCache(file);
    try {
      this.saver = new TreeSaver(this.root, { writer, reader, baseline, cache, tally });
      await walk(top, { excludes, signal: plan.signal }, this.saver);
      await this.saver.finish();
    } finally {
      baseline.close();
    }
    const topPath = jsonPath(top.path).path;
    const lost = tally.problems.find((problem) => problem.kind === 'skipped' && problem.path === topPath);
    if (lost) throw new LarderError(`Cannot back up ${displayPath(source.path)}: ${lost.reason}.`);
  }

  private summarize(root: DirectoryWriter): Summary {
    const { tree, totals } = root.finish();
    return {
      root: tree,
      archives: [...this.archives],
      hostname: os.hostname(),
      tags: this.plan.tags,
      ...totals,
      bytesRead: this.reader.bytesRead,
      bytesUploaded: this.writer.bytesUploaded,
      problems: this.tally.problems.length,
    };
  }
}
