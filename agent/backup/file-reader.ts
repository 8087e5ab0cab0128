import fs from 'node:fs';
import { asBuffer } from '../../shared/format/bytes.js';
import { totalLength } from '../../shared/format/refs.js';
import { parseChunker } from '../chunking/chunker.js';
import type { BytePath } from '../fs/byte-path.js';
import { reasonOf } from '../fs/io.js';
import { fstat, type Stat, typeOf } from '../fs/stat.js';
import type { Repository } from '../repository/repository.js';
import { Pool } from '../threads/pool.js';
import type { SnapshotWriter } from '../write/snapshot-writer.js';
import { MAX_INLINE_SIZE } from '../write/tree-writer.js';
import { openSource } from './open-source.js';
import { createTaskRunner } from './task-runner.js';
import {
  hasVersion,
  READ_ATTEMPTS,
  segmentSize,
  type SharedKnown,
  type Task,
  type TaskResult,
  versionOf,
  type WorkerSetup,
} from './tasks.js';

/** What opening and closing a file cost, in bytes' worth of work. */
const FILE_WEIGHT = 4096;
const BATCH_WEIGHT = 4 * 1024 * 1024;
const MAX_LARGE_FILES = 8;
/** A busy file above this size would not hold still for a second reading either. */
const MAX_REREAD_SIZE = 1024 ** 3;

export type FileRead =
  | { error: string }
  | {
      /** The status that goes with what was read. */
      stat: Stat;
      unstable: boolean;
      /** The bytes of a tiny file, or else the references to its data. */
      inline?: Buffer;
      refs?: Buffer;
    };

interface Request {
  path: BytePath;
  stat: Stat;
  done(read: FileRead): void;
}

function newCut(position: number): BigInt64Array {
  return new BigInt64Array(new SharedArrayBuffer(8)).fill(BigInt(position));
}

/** Turns files into references on worker threads, handing their frames to the snapshot's writer. */
export class FileReader {
  bytesRead = 0;
  private readonly pool: Pool<WorkerSetup, Task, TaskResult>;
  private readonly segmentSize: number;
  private readonly large = new Set<Promise<void>>();
  private batch: Request[] = [];
  private batchWeight = 0;

  constructor(
    { key, config }: Repository,
    private readonly writer: SnapshotWriter,
    options: { threads?: number; signal?: AbortSignal },
  ) {
    this.segmentSize = segmentSize(parseChunker(config.chunker));
    this.pool = new Pool({
      script: 'backup.worker.js',
      create: createTaskRunner,
      // Workers only seal, so the private keys stay here.
      setup: () => ({ key: { ...key, private: undefined }, config, ...this.shared() }),
      threads: options.threads,
      signal: options.signal,
    });
  }

  /** Resolves once there is room for another file. `done` is called later, in no set order. */
  async read(path: BytePath, stat: Stat, done: (read: FileRead) => void): Promise<void> {
    if (stat.size > this.segmentSize) {
      this.startLarge({ path, stat, done });
      while (this.large.size >= MAX_LARGE_FILES) await Promise.race(this.large);
      return;
    }
    this.batch.push({ path, stat, done });
    this.batchWeight += stat.size + FILE_WEIGHT;
    if (this.batchWeight >= BATCH_WEIGHT) await this.sendBatch();
  }

  /** Resolves once `done` has been called for every file so far. */
  async drain(): Promise<void> {
    await this.sendBatch();
    // A batch can turn up a file that has grown large, and a failure only shows through the pool.
    do {
      await Promise.all(this.large);
      await this.pool.exclusively(async () => {});
    } while (this.large.size > 0);
  }

  /** Runs `work` with the workers idle and all their chunks handed over; it may roll the writer over. */
  async whileFlushed<T>(work: () => Promise<T>): Promise<T> {
    return this.pool.exclusively(async (broadcast) => {
      await broadcast({ type: 'flush' }, (result) => this.accept(result));
      const before = this.writer.known;
      const outcome = await work();
      if (this.writer.known !== before) await broadcast({ type: 'known', ...this.shared() }, () => {});
      return outcome;
    });
  }

  /** Makes every wait on this reader throw. */
  fail(error: unknown): void {
    this.pool.fail(error);
  }

  close(): Promise<void> {
    return this.pool.close();
  }

  private shared(): SharedKnown {
    const { index, claims } = this.writer.known;
    return { index: index.state, claims };
  }

  private accept(result: TaskResult): void {
    for (const frame of result.frames) this.writer.addFrame('data', frame);
    this.bytesRead += result.bytesRead;
  }

  private async submit(
    task: Task,
    weight: number,
    onResult: (result: TaskResult) => void,
  ): Promise<{ done: Promise<void> }> {
    await this.writer.ready();
    return this.pool.submit(task, weight, (result) => {
      this.accept(result);
      onResult(result);
    });
  }

  private async sendBatch(): Promise<void> {
    const [requests, weight] = [this.batch, this.batchWeight];
    if (requests.length === 0) return;
    [this.batch, this.batchWeight] = [[], 0];
    const paths = requests.map(({ path }) => path);
    const versions = requests.flatMap(({ stat }) => versionOf(stat));
    await this.submit({ type: 'files', paths, versions }, weight, ({ output, sizes, ends, surprises }) => {
      const bytes = asBuffer(output);
      for (const [index, request] of requests.entries()) {
        const { error, stat = request.stat, unstable = false, outgrown } = surprises.get(index) ?? {};
        const part = bytes.subarray(ends[index - 1] ?? 0, ends[index]);
        if (outgrown) this.startLarge(request);
        else if (error) request.done({ error });
        else if (sizes[index] <= MAX_INLINE_SIZE) request.done({ stat, unstable, inline: part });
        else request.done({ stat, unstable, refs: part });
      }
    });
  }

  private startLarge({ path, done }: Request): void {
    const reading: Promise<void> = this.readLarge(path)
      .then(done)
      .catch((error: unknown) => this.fail(error))
      .finally(() => this.large.delete(reading));
    this.large.add(reading);
  }

  private async readLarge(path: BytePath): Promise<FileRead> {
    let fd: number;
    try {
      fd = openSource(path);
    } catch (error) {
      return { error: reasonOf(error) };
    }
    try {
      let stat = fstat(fd);
      if (typeOf(stat) !== 'file') return { error: 'it is no longer a file' };
      // It filled a whole buffer, so its size is a fiction, as in /proc.
      if (stat.size === 0) return { error: 'it reports no size, and is too long to read without one' };
      for (let attempt = 1; ; attempt++) {
        const refs = await this.readRange(fd, 0, stat.size);
        if (!Buffer.isBuffer(refs)) return refs;
        const after = fstat(fd);
        const unstable = !hasVersion(after, versionOf(stat)) || totalLength(refs) !== stat.size;
        if (!unstable || attempt === READ_ATTEMPTS || stat.size > MAX_REREAD_SIZE)
          return { stat, unstable, refs };
        stat = after;
      }
    } finally {
      fs.closeSync(fd);
    }
  }

  private async readRange(fd: number, from: number, limit: number): Promise<Buffer | { error: string }> {
    const parts: Uint8Array[] = [];
    const pending: Promise<void>[] = [];
    let error: string | undefined;
    let firstCut = newCut(from);
    for (let start = from; start < limit && !error; start += this.segmentSize) {
      const end = Math.min(limit, start + this.segmentSize);
      const [index, lastCut] = [pending.length, newCut(-1)];
      const task: Task = { type: 'segment', fd, start, end, limit, firstCut, lastCut };
      const { done } = await this.submit(task, end - start, (result) => {
        parts[index] = result.output;
        error ??= result.surprises.get(0)?.error;
      });
      pending.push(done);
      firstCut = lastCut;
    }
    await Promise.all(pending);
    return error ? { error } : Buffer.concat(parts);
  }
}
