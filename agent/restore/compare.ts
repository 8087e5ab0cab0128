// Whether what is already in the target is what the snapshot holds, decided without downloading any data.
import fs from 'node:fs';
import { codeOf, DamageError } from '../../shared/errors.js';
import type { Content, Entry } from '../../shared/format/entry.js';
import { CHUNK_ID_SIZE } from '../../shared/format/ids.js';
import { isHole, REF_SIZE, refLength } from '../../shared/format/refs.js';
import { openSource } from '../backup/open-source.js';
import { type BytePath, native } from '../fs/byte-path.js';
import { readAt } from '../fs/io.js';
import { lstat, type Stat, typeOf } from '../fs/stat.js';
import type { ChunkReader } from '../read/chunk-reader.js';
import { refRuns } from '../read/content.js';

const ZEROS = Buffer.alloc(1024 * 1024);
let scratch = Buffer.alloc(0);

export function existing(path: BytePath): Stat | undefined {
  try {
    return lstat(path);
  } catch {
    // Whatever hides it will also stop the write, and be reported there.
    return undefined;
  }
}

function read(fd: number, position: number, length: number): Buffer {
  if (scratch.length < length) scratch = Buffer.allocUnsafeSlow(length);
  return scratch.subarray(0, readAt(fd, scratch.subarray(0, length), position));
}

function isZero(fd: number, start: number, end: number): boolean {
  for (let at = start; at < end; at += ZEROS.length) {
    const zeros = ZEROS.subarray(0, end - at);
    if (!read(fd, at, zeros.length).equals(zeros)) return false;
  }
  return true;
}

async function hasContent(reader: ChunkReader, fd: number, content: Content): Promise<boolean> {
  if (content.inline) return read(fd, 0, content.size).equals(content.inline);
  for await (const { refs, position: first } of refRuns(reader, content)) {
    for (let at = 0, position = first; at < refs.length; position += refLength(refs, at), at += REF_SIZE) {
      if (isHole(refs, at)) {
        if (isZero(fd, position, position + refLength(refs, at))) continue;
        return false;
      }
      const [place] = reader.index.placesOfRef(refs, at);
      if (!place) return false;
      const hash = await reader.decoder.hasher('data', place.frame.hash);
      const id = hash(read(fd, position, place.size));
      if (id.compare(refs, at, at + CHUNK_ID_SIZE, 0, CHUNK_ID_SIZE) !== 0) return false;
    }
  }
  return true;
}

/** Compares type and content, not attributes. What cannot be read counts as different. */
export async function isSame(
  reader: ChunkReader,
  entry: Entry,
  path: BytePath,
  stat: Stat,
): Promise<boolean> {
  if (typeOf(stat) !== entry.type) return false;
  if (entry.device) return entry.device.major === stat.major && entry.device.minor === stat.minor;
  let fd: number | undefined;
  try {
    if (entry.target) return fs.readlinkSync(native(path), 'buffer').equals(entry.target);
    if (!entry.content) return true;
    return (
      entry.content.size === stat.size && (await hasContent(reader, (fd = openSource(path)), entry.content))
    );
  } catch (error) {
    if (error instanceof DamageError || codeOf(error)?.startsWith('E')) return false;
    throw error;
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}
