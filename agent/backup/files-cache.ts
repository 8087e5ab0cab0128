// What the last backup of a source saw, in the order of the walk, so that reading it takes no more memory for
// a million files than for ten. It is never trusted for more than "this file has not changed": every chunk it
// names is looked up again.
import fs from 'node:fs';
import { crc32 } from 'node:zlib';
import { codeOf } from '../../shared/errors.js';
import type { BytePath } from '../fs/byte-path.js';
import { readAt, writeAll } from '../fs/io.js';
import { PendingFile } from '../fs/pending-file.js';
import type { Stat } from '../fs/stat.js';
import type { Baseline, Unchanged } from './baseline.js';
import type { Node } from './walk.js';

// A block is its length, its CRC and whole records. A record is depth (2 bytes), name length (2), entry
// length (4) and references length (4); the name; and for a file its signature, entry and references.
const BLOCK_HEAD = 8;
const BLOCK_SIZE = 256 * 1024;
const RECORD_HEAD = 12;
const SIGNATURE_SIZE = 52;
/** Seeds the CRC, so that changing it discards older caches. */
const VERSION = 1;

function writeSignature(into: DataView, at: number, stat: Stat): void {
  into.setFloat64(at, stat.size);
  into.setFloat64(at + 8, stat.mtime);
  into.setFloat64(at + 16, stat.ctime);
  into.setUint32(at + 24, stat.mtimeNs);
  into.setUint32(at + 28, stat.ctimeNs);
  into.setBigUint64(at + 32, stat.inode);
  // For file systems whose ctime does not follow a change of mode or owner.
  into.setUint32(at + 40, stat.mode);
  into.setUint32(at + 44, stat.uid);
  into.setUint32(at + 48, stat.gid);
}

const viewOf = (bytes: Buffer): DataView => new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
const expected = viewOf(Buffer.alloc(SIGNATURE_SIZE));

export class FilesCache implements Baseline {
  private fd?: number;
  private position = 0;
  private block = Buffer.alloc(0);
  private view = viewOf(this.block);
  private at = 0;
  private depth = 0;
  /** How many of the open directories the cache knows. */
  private matched = 0;

  constructor(file: string) {
    try {
      this.fd = fs.openSync(file, 'r');
    } catch (error) {
      if (codeOf(error) !== 'ENOENT') throw error;
    }
  }

  enter({ name }: Node): void {
    const record = this.seek(name);
    if (record >= 0 && this.block.readUInt32LE(record + 4) === 0) this.matched++;
    this.depth++;
  }

  leave(): void {
    this.matched = Math.min(this.matched, --this.depth);
  }

  match({ name, stat }: Node): Unchanged | undefined {
    const record = this.seek(name);
    const entryLength = record < 0 ? 0 : this.block.readUInt32LE(record + 4);
    if (entryLength === 0) return undefined;
    const signature = record + RECORD_HEAD + name.length;
    writeSignature(expected, 0, stat);
    for (let at = 0; at < SIGNATURE_SIZE; at += 4) {
      if (expected.getInt32(at) !== this.view.getInt32(signature + at)) return undefined;
    }
    const entry = signature + SIGNATURE_SIZE;
    return {
      entry: this.block.subarray(entry, entry + entryLength),
      needs: this.block.subarray(entry + entryLength, this.at),
    };
  }

  close(): void {
    if (this.fd !== undefined) fs.closeSync(this.fd);
    this.fd = undefined;
  }

  /** Moves past the record of `name` in the current directory and returns its position, or -1. */
  private seek(name: BytePath): number {
    if (this.matched < this.depth) return -1;
    while (this.at < this.block.length || this.nextBlock()) {
      const { block, at } = this;
      const depth = block.readUInt16LE(at);
      const nameLength = block.readUInt16LE(at + 2);
      if (depth < this.depth) break;
      const order = depth > this.depth ? -1 : compare(block, at + RECORD_HEAD, nameLength, name);
      if (order > 0) break;
      const entryLength = block.readUInt32LE(at + 4);
      this.at +=
        RECORD_HEAD +
        nameLength +
        (entryLength ? SIGNATURE_SIZE + entryLength + block.readUInt32LE(at + 8) : 0);
      if (order === 0) return at;
    }
    return -1;
  }

  /** A damaged block ends the cache, and the rest of the files are read. */
  private nextBlock(): boolean {
    if (this.fd === undefined) return false;
    const head = Buffer.alloc(BLOCK_HEAD);
    readAt(this.fd, head, this.position);
    const length = head.readUInt32LE(0);
    this.position += BLOCK_HEAD + length;
    if (length > 0 && this.position <= fs.fstatSync(this.fd).size) {
      const block = Buffer.allocUnsafeSlow(length);
      if (
        readAt(this.fd, block, this.position - length) === length &&
        crc32(block, VERSION) === head.readUInt32LE(4)
      ) {
        [this.block, this.view, this.at] = [block, viewOf(block), 0];
        return true;
      }
    }
    this.close();
    return false;
  }
}

function compare(bytes: Buffer, start: number, length: number, name: BytePath): number {
  for (let at = 0; at < length && at < name.length; at++) {
    const difference = bytes[start + at] - name.charCodeAt(at);
    if (difference !== 0) return difference;
  }
  return length - name.length;
}

export class FilesCacheWriter {
  private readonly file: PendingFile;
  private block = Buffer.allocUnsafeSlow(BLOCK_SIZE);
  private view = viewOf(this.block);
  private at = BLOCK_HEAD;
  private readonly started = Date.now();

  constructor(path: string) {
    this.file = new PendingFile(path);
  }

  addDirectory(depth: number, name: BytePath): void {
    this.start(depth, name, 0, 0);
  }

  addFile(depth: number, name: BytePath, stat: Stat, entry: Buffer, needs: Buffer): void {
    // An edit in the same clock tick as our look at the file would leave its times as they are. A ctime with
    // no fraction may come from a file system that ticks every two seconds.
    const tick = stat.ctimeNs % 10_000_000 === 0 ? 2000 : 20;
    if (stat.ctime * 1000 + stat.ctimeNs / 1e6 + tick > this.started) return;
    this.start(depth, name, entry.length, needs.length);
    writeSignature(this.view, this.at, stat);
    this.block.set(entry, (this.at += SIGNATURE_SIZE));
    this.block.set(needs, (this.at += entry.length));
    this.at += needs.length;
  }

  commit(): void {
    this.flush();
    this.file.commit();
  }

  discard(): void {
    this.file.discard();
  }

  private start(depth: number, name: BytePath, entryLength: number, needsLength: number): void {
    const length = RECORD_HEAD + name.length + SIGNATURE_SIZE + entryLength + needsLength;
    if (this.at + length > this.block.length) this.flush();
    if (this.at + length > this.block.length)
      this.view = viewOf((this.block = Buffer.allocUnsafeSlow(this.at + length)));
    const { block, at } = this;
    block.writeUInt16LE(depth, at);
    block.writeUInt16LE(name.length, at + 2);
    block.writeUInt32LE(entryLength, at + 4);
    block.writeUInt32LE(needsLength, at + 8);
    this.at += RECORD_HEAD + block.write(name, at + RECORD_HEAD, 'latin1');
  }

  private flush(): void {
    if (this.at === BLOCK_HEAD) return;
    this.block.writeUInt32LE(this.at - BLOCK_HEAD, 0);
    this.block.writeUInt32LE(crc32(this.block.subarray(BLOCK_HEAD, this.at), VERSION), 4);
    writeAll(this.file.fd, this.block.subarray(0, this.at));
    this.at = BLOCK_HEAD;
  }
}
