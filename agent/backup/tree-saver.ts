import { encodeEntry, type Entry } from '../../shared/format/entry.js';
import type { BytePath } from '../fs/byte-path.js';
import { reasonOf } from '../fs/io.js';
import { typeOf } from '../fs/stat.js';
import type { SnapshotWriter } from '../write/snapshot-writer.js';
import { DirectoryWriter, storeContent } from '../write/tree-writer.js';
import type { Baseline, Unchanged } from './baseline.js';
import { describe } from './describe.js';
import type { FileRead, FileReader } from './file-reader.js';
import type { FilesCacheWriter } from './files-cache.js';
import type { Tally } from './tally.js';
import type { Node, Visitor } from './walk.js';

/** How far the walk may run ahead of a file that is still being read. */
const MAX_WAITING = 20_000;
const NO_REFS = Buffer.alloc(0);

/** One step of the walk. A file being read has no `apply` yet, and holds up the steps after it. */
interface Step {
  apply?: () => void;
  next?: Step;
}

export interface SaverParts {
  writer: SnapshotWriter;
  reader: FileReader;
  baseline: Baseline;
  cache: FilesCacheWriter;
  tally: Tally;
}

/** Saves the tree that a walk shows it. Files finish in any order; entries are written in the walk's. */
export class TreeSaver implements Visitor {
  private readonly open: { entry?: Entry; writer: DirectoryWriter }[];
  private first?: Step;
  private last?: Step;
  private waiting = 0;

  /** The source's top entry goes into `root`. */
  constructor(
    root: DirectoryWriter,
    private readonly parts: SaverParts,
  ) {
    this.open = [{ writer: root }];
  }

  async enter(directory: Node): Promise<void> {
    const { baseline, cache, writer } = this.parts;
    await baseline.enter(directory);
    const entry = describe(directory);
    this.queue(() => {
      cache.addDirectory(this.open.length - 1, directory.name);
      this.open.push({ entry, writer: new DirectoryWriter(writer.storeMeta) });
    });
  }

  leave(): void {
    this.parts.baseline.leave();
    this.queue(() => {
      const { entry, writer } = this.open.pop()!;
      this.open.at(-1)!.writer.add({ ...entry!, ...writer.finish() });
    });
  }

  leaf(node: Node): Promise<void> | void {
    if (this.waiting >= MAX_WAITING) return this.parts.reader.drain().then(() => this.leaf(node));
    if (typeOf(node.stat) !== 'file') return this.saveSpecial(node);
    const known = this.parts.baseline.match(node);
    return known instanceof Promise
      ? known.then((found) => this.saveFile(node, found))
      : this.saveFile(node, known);
  }

  skipped(path: BytePath, reason: string): void {
    this.parts.tally.problem(path, 'skipped', reason);
  }

  async finish(): Promise<void> {
    await this.parts.reader.drain();
    if (this.first || this.open.length !== 1) throw new Error('A file was left unread.');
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

  private saveSpecial(node: Node): void {
    let entry: Entry;
    try {
      entry = describe(node);
    } catch (error) {
      return this.skipped(node.path, reasonOf(error));
    }
    this.parts.tally.files++;
    this.queue(() => this.open.at(-1)!.writer.add(entry));
  }

  private saveFile(node: Node, known: Unchanged | undefined): Promise<void> | void {
    const { writer, reader, tally } = this.parts;
    if (known && writer.known.index.useAll(known.needs)) {
      const entry =
        'entry' in known ? known.entry : encodeEntry({ ...describe(node), content: known.content });
      tally.files++;
      tally.bytesUnchanged += node.stat.size;
      return this.queue(() => this.addFile(node, entry, node.stat.size, known.needs));
    }
    const step = this.enqueue({});
    return reader.read(node.path, node.stat, (read) => {
      step.apply = () => this.addRead(node, read);
      this.advance();
    });
  }

  private addRead(listed: Node, read: FileRead): void {
    const { writer, tally } = this.parts;
    if ('error' in read) return this.skipped(listed.path, read.error);
    if (read.unstable) tally.problem(listed.path, 'changed', 'it changed while it was read');
    const { inline, refs = NO_REFS } = read;
    const { content, needs } = inline
      ? { content: { size: inline.length, inline, refs, depth: 0 }, needs: refs }
      : storeContent(refs, writer.storeMeta);
    const node = read.stat === listed.stat ? listed : { ...listed, stat: read.stat };
    const entry = describe(node);
    entry.content = content;
    tally.files++;
    // Files in /proc and /sys change without their status showing it, and give themselves away by their size.
    const isSettled = !read.unstable && content.size === node.stat.size;
    this.addFile(node, encodeEntry(entry), content.size, isSettled ? needs : undefined);
  }

  /** With `needs`, the next backup may skip the file. */
  private addFile({ name, stat }: Node, entry: Buffer, size: number, needs: Buffer | undefined): void {
    this.open.at(-1)!.writer.addEncoded(name, entry, size);
    if (needs) this.parts.cache.addFile(this.open.length - 1, name, stat, entry, needs);
  }

  private queue(apply: () => void): void {
    if (this.first) this.enqueue({ apply });
    else apply();
  }

  private enqueue(step: Step): Step {
    if (this.first) this.last!.next = step;
    else this.first = step;
    this.waiting++;
    return (this.last = step);
  }

  private advance(): void {
    for (; this.first?.apply; this.first = this.first.next) {
      this.first.apply();
      this.waiting--;
    }
  }
}
