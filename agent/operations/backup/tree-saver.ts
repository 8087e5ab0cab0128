import { setImmediate } from 'node:timers/promises';
import { encodeEntry, type Entry } from '../../../shared/format/entry.js';
import type { BytePath } from '../../system/fs/byte-path.js';
import { reasonOf } from '../../system/fs/io.js';
import { type Stat, typeOf } from '../../system/fs/stat.js';
import { DirectoryWriter } from '../../repository/write/tree-writer.js';
import type { Baseline, Unchanged } from './baseline.js';
import type { Needs } from './cache-blocks.js';
import type { Describer } from './describe.js';
import type { FileRead, FileReader, Request } from './file-reader.js';
import type { FilesCacheWriter } from './files-cache-writer.js';
import { entryUnder, HardLinks, type Linked, linkGroupOf } from './hard-links.js';
import { attributesOf } from '../../system/fs/open-source.js';
import { type OrderedAction, OrderedActions } from './ordered-actions.js';
import type { BackupCounters } from './counters.js';
import type { SourceXattrs } from '../../system/fs/open-source.js';
import type { Node, Visitor } from './walk.js';
import type { Workers } from './workers.js';
import { encodeOmissions, type RecordedRules } from '../../../shared/format/omissions.js';

/** How far the walk may run ahead of a file that is still being read. */
const MAX_WAITING = 20_000;
/** A batch is sent after this many files even if not full, or with few changes it would hold up all later entries. */
const BATCH_REACH = 600;
const NOT_LINKED = { linked: undefined, as: undefined };

export interface SaverParts {
  top: Node;
  asImage: boolean;
  /** What the top directory's entry records of the excludes. */
  rules: RecordedRules;
  workers: Workers;
  reader: FileReader;
  describer: Describer;
  baseline: Baseline;
  cache: FilesCacheWriter;
  counters: BackupCounters;
}

/** Saves the tree that a walk shows it. Files finish in any order; entries are written in the walk's. */
export class TreeSaver implements Visitor {
  private readonly open: { entry?: Entry; path?: BytePath; writer: DirectoryWriter }[];
  private leaves = 0;
  private readonly actions = new OrderedActions();
  private readonly links = new HardLinks();

  /** The source's top entry goes into `root`. */
  constructor(
    root: DirectoryWriter,
    private readonly parts: SaverParts,
  ) {
    this.open = [{ writer: root }];
  }

  async enter(directory: Node): Promise<void> {
    const { baseline, cache, workers } = this.parts;
    await baseline.enter(directory);
    const entry = this.describe(directory, directory.stat, attributesOf(directory.access));
    this.actions.add(() => {
      cache.addDirectory(this.open.length - 1, directory.name);
      this.open.push({ entry, path: directory.path, writer: new DirectoryWriter(workers.writer.storeMeta) });
    });
  }

  leave(): void {
    this.parts.baseline.leave();
    this.actions.add(() => {
      const { entry, path, writer } = this.open.pop()!;
      const { rules, counters } = this.parts;
      // Only a finished archive gets its rules, so a checkpoint never claims to know what is missing from it.
      const atTop = this.open.length === 1 && { rules, ...counters.omissions.takeProblems() };
      const omissions = encodeOmissions({ ...counters.omissions.take(path!), ...atTop });
      this.open.at(-1)!.writer.add({ ...entry!, omissions, ...writer.finish() });
    });
  }

  leaf(node: Node): Promise<void> | void {
    if (this.actions.waiting >= MAX_WAITING) return this.settle().then(() => this.leaf(node));
    if (++this.leaves % BATCH_REACH === 0 && this.actions.waiting > 0)
      return this.parts.reader.sendBatch().then(() => this.leaf(node));
    // Some network file systems give every file the inode number 0.
    const { linked, as } =
      node.stat.links > 1 && node.stat.inode !== 0n ? this.links.meet(node.stat) : NOT_LINKED;
    if (as === 'changed')
      this.parts.counters.problem(
        node.path,
        'changed',
        'it changed after another of its hard links was read',
      );
    if (typeOf(node.stat) !== 'file') return this.saveSpecial(node, linked);
    if (as === 'later') return this.saveLink(node, linked);
    const known = this.parts.baseline.match(node);
    return known instanceof Promise
      ? known.then((found) => this.saveFile(node, linked, found))
      : this.saveFile(node, linked, known);
  }

  /** Resolves once every entry so far has been written. */
  async settle(): Promise<void> {
    await this.parts.reader.drain();
    if (this.actions.waiting > 0) throw new Error('A file was left unread.');
  }

  /** The root as it would be if the walk ended now, for a checkpoint. */
  rootSoFar(): DirectoryWriter {
    let below: Entry | undefined;
    for (let depth = this.open.length - 1; ; depth--) {
      const writer = this.open[depth].writer.fork();
      if (below) writer.add(below);
      if (depth === 0) return writer;
      below = { ...this.open[depth].entry!, ...writer.finish() };
    }
  }

  private describe(node: Node, stat: Stat, attributes: SourceXattrs | undefined): Entry {
    const { describer, counters, top } = this.parts;
    const entry = describer.describe(node, stat, attributes?.xattrs);
    if (attributes?.xattrError) {
      const reason = `its extended attributes cannot be read: ${attributes.xattrError}`;
      counters.unreadable(node.path, reason);
    }
    if (stat.links > 1 && entry.type !== 'directory' && node !== top)
      entry.linkGroup = linkGroupOf(node.path.slice(top.path.length).replace(/^\//, '') as BytePath);
    return entry;
  }

  private saveSpecial(node: Node, linked: Linked | undefined): void {
    let entry: Buffer;
    try {
      entry = linked?.entry
        ? entryUnder(node.name, linked.entry).entry
        : encodeEntry(this.describe(node, node.stat, attributesOf(node.access)));
    } catch (error) {
      return this.parts.counters.skipped(node.path, reasonOf(error));
    }
    if (linked) linked.entry ??= Buffer.from(entry);
    this.actions.add(() => this.add(node.name, entry, 0));
  }

  /** Takes the entry of the file's first name, or reads the file after all if that name has gone. */
  private saveLink(node: Node, linked: Linked): void {
    const action = this.actions.reserve();
    this.actions.ready(action, () => {
      if (linked.entry) {
        const { entry, size } = entryUnder(node.name, linked.entry);
        this.parts.counters.bytesUnchanged += size;
        return this.add(node.name, entry, size);
      }
      action.apply = undefined;
      this.parts.reader.readAside(this.request(node, linked, action));
    });
  }

  private saveFile(node: Node, linked: Linked | undefined, known?: Unchanged): Promise<void> | void {
    const { workers, reader } = this.parts;
    if (known && !(known.needs instanceof Uint8Array)) {
      return this.useParts(known.needs).then((isStored) =>
        isStored ? this.keep(node, linked, known) : this.saveFile(node, linked),
      );
    }
    if (known && workers.writer.known.index.useAll(known.needs as Buffer))
      return this.keep(node, linked, known);
    return reader.read(this.request(node, linked, this.actions.reserve()));
  }

  private async useParts(parts: Iterable<Buffer | undefined>): Promise<boolean> {
    const { writer, signal } = this.parts.workers;
    for (const part of parts) {
      if (!part || !writer.known.index.useAll(part)) return false;
      await setImmediate();
      signal?.throwIfAborted();
    }
    return true;
  }

  private keep(node: Node, linked: Linked | undefined, known: Unchanged): void {
    const { name, stat } = node;
    const attributes = 'entry' in known ? undefined : attributesOf(node.access);
    const entry =
      'entry' in known
        ? known.entry
        : encodeEntry({ ...this.describe(node, stat, attributes), content: known.content });
    if (linked) linked.entry = Buffer.from(entry);
    this.parts.counters.bytesUnchanged += stat.size;
    this.actions.add(() => {
      this.add(name, entry, stat.size);
      if (!attributes?.xattrError) this.remember(name, stat, entry, known.needs);
    });
  }

  private request(node: Node, linked: Linked | undefined, action: OrderedAction): Request {
    const done = (read: FileRead): void => this.actions.ready(action, () => this.addRead(node, linked, read));
    return { path: node.access, stat: node.stat, asImage: this.parts.asImage, done };
  }

  private addRead(node: Node, linked: Linked | undefined, read: FileRead): void {
    const { counters } = this.parts;
    if ('error' in read) return counters.skipped(node.path, read.error);
    const { stat, content, unstable } = read;
    if (unstable) counters.problem(node.path, 'changed', 'it changed while it was read');
    const described = this.describe(node, stat, read);
    described.content = content;
    const entry = encodeEntry(described);
    // By the time it was opened, the name may have been given to another file.
    if (linked && described.linkGroup && stat.inode === node.stat.inode) linked.entry = Buffer.from(entry);
    this.add(node.name, entry, content.size);
    // Files in /proc and /sys change without a new mtime. They are recognised by their size.
    if (!unstable && content.size === stat.size && !read.xattrError)
      this.remember(node.name, stat, entry, read.needs);
  }

  private add(name: BytePath, entry: Buffer, size: number): void {
    this.open.at(-1)!.writer.addEncoded(name, entry, size);
    this.parts.counters.files++;
  }

  /** Lets the next backup skip the file. */
  private remember(name: BytePath, stat: Stat, entry: Buffer, needs: Needs): void {
    this.parts.cache.addFile(this.open.length - 1, name, stat, entry, needs);
  }
}
