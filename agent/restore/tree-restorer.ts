import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import type { DamageError } from '../../shared/errors.js';
import type { Entry } from '../../shared/format/entry.js';
import { type BytePath, join, native } from '../fs/byte-path.js';
import { type Stat, typeOf } from '../fs/stat.js';
import type { ChunkReader } from '../read/chunk-reader.js';
import type { TreeVisitor } from '../read/tree.js';
import { applyAttributes, type Attributes, attributesOf } from './attributes.js';
import { existing, isSame } from './compare.js';
import type { FileWriter } from './file-writer.js';
import { createNode } from './nodes.js';
import type { Tally } from './tally.js';

/** Entries between turns of the event loop. */
const SLICE = 500;

export interface RestorerParts {
  reader: ChunkReader;
  writer: FileWriter;
  tally: Tally;
  /** Part of each temporary name. A snapshot cannot hold its own id, so no real file has such a name. */
  snapshotId: string;
  /** Without it, whatever differs is replaced. With it, these paths are left alone and nothing is replaced. */
  identical?: ReadonlySet<BytePath>;
  signal?: AbortSignal;
}

/** Recreates the entries that a walk shows it. Its paths are those in the target. */
export class TreeRestorer implements TreeVisitor {
  /** The directories being filled, and whether each may hold anything already. */
  private readonly open: { path: BytePath; isOld: boolean }[] = [];
  /** Children before parents. */
  private readonly directories: { path: BytePath; attributes: Attributes }[] = [];
  private readonly prefix: string;
  private readonly run = randomBytes(4).toString('hex');
  private visited = 0;

  constructor(
    target: BytePath,
    private readonly parts: RestorerParts,
  ) {
    this.prefix = `.larder-${parts.snapshotId.slice(0, 12)}-`;
    this.enterOld(target);
  }

  async visit(entry: Entry, path: BytePath): Promise<boolean> {
    if (++this.visited % SLICE === 0) await setImmediate();
    this.parts.signal?.throwIfAborted();
    try {
      const old = this.open.at(-1)!.isOld ? existing(path) : undefined;
      if (old && !(await this.makeWay(entry, path, old)))
        return entry.type === 'directory' && this.isOpen(path);
      if (entry.type === 'directory') this.createDirectory(path);
      else if (!entry.content) this.createNode(entry, path);
    } catch (error) {
      this.parts.tally.failed(path, error);
      return false;
    }
    if (!entry.content) return true;
    const { size } = entry.content;
    const target = { path, temporary: this.temporary(), size, attributes: attributesOf(entry) };
    await this.parts.writer.add(target, entry.content);
    return true;
  }

  leave(entry: Entry, path: BytePath): void {
    this.open.pop();
    this.directories.push({ path, attributes: attributesOf(entry) });
  }

  damaged(path: BytePath, error: DamageError): void {
    this.parts.tally.failed(path, error);
  }

  /** Directories get their attributes last: writing in one changes its time, and its mode may forbid that. */
  async finish(): Promise<void> {
    const { writer, tally } = this.parts;
    await writer.flush();
    for (const { path, attributes } of this.directories) applyAttributes(path, attributes, tally.unset);
    tally.directories += this.directories.length;
  }

  private isOpen(path: BytePath): boolean {
    return this.open.at(-1)!.path === path;
  }

  /** Deals with something already at `path`. Says whether the entry is still to be created. */
  private async makeWay(entry: Entry, path: BytePath, old: Stat): Promise<boolean> {
    const { reader, tally, identical } = this.parts;
    const isDirectory = typeOf(old) === 'directory';
    if (isDirectory && entry.type === 'directory') {
      if ((old.mode & 0o700) !== 0o700 && old.uid === process.geteuid?.()) {
        fs.chmodSync(native(path), (old.mode & 0o7777) | 0o700);
      }
      this.enterOld(path);
      return false;
    }
    if (identical ? identical.has(path) : await isSame(reader, entry, path, old)) {
      if (!identical) applyAttributes(path, attributesOf(entry), tally.unset);
      tally.files++;
      tally.unchanged++;
      tally.bytes += entry.content?.size ?? 0;
      tally.progress += entry.content?.size ?? 0;
      return false;
    }
    if (identical) {
      tally.skipped(path, 'something else took its name during the restore');
      return false;
    }
    // Fails unless it is empty: replacing a file is no reason to delete a tree.
    if (isDirectory) fs.rmdirSync(native(path));
    else if (entry.type === 'directory') fs.unlinkSync(native(path));
    return true;
  }

  /** Clears away what an interrupted restore of this snapshot left. */
  private enterOld(path: BytePath): void {
    const names = fs.readdirSync(native(path), 'latin1') as BytePath[];
    for (const name of names) if (name.startsWith(this.prefix)) fs.unlinkSync(native(join(path, name)));
    this.open.push({ path, isOld: names.length > 0 });
  }

  private createDirectory(path: BytePath): void {
    fs.mkdirSync(native(path), 0o700);
    this.open.push({ path, isOld: false });
  }

  private createNode(entry: Entry, path: BytePath): void {
    const temporary = this.temporary();
    createNode(temporary, entry);
    try {
      applyAttributes(temporary, attributesOf(entry), this.parts.tally.unset);
      fs.renameSync(native(temporary), native(path));
    } catch (error) {
      fs.unlinkSync(native(temporary));
      throw error;
    }
    this.parts.tally.files++;
  }

  private temporary(): BytePath {
    return join(this.open.at(-1)!.path, `${this.prefix}${this.run}${this.visited.toString(36)}` as BytePath);
  }
}
