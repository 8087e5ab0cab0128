// A SQLite database and its logs are one thing. A log holds committed rows, and SQLite replays whichever log it finds
// beside a database, even one that was written for another version of it.
import type { Entry } from '../../../shared/format/entry.js';
import type { BytePath } from '../../system/fs/byte-path.js';
import { reach } from '../../system/fs/no-links.js';
import { readStart } from '../../system/fs/open-source.js';
import { type Stat, typeOf } from '../../system/fs/stat.js';
import { succeeds } from './attributes.js';

export const LOG_ENDINGS = ['-journal', '-wal'];
const COMPANION = /-(journal|shm|wal)$/;
const LOG_MAGIC = /^(377f068[23]|d9d505f9)/;
const SMALLEST_PAGE = 512;

/** The name or path of the database that this one would belong to. */
export function databaseOf(path: BytePath): BytePath | undefined {
  return COMPANION.test(path) ? (path.replace(COMPANION, '') as BytePath) : undefined;
}

/** Goes by its size, which takes no download. */
export function mayBeDatabase({ content }: Entry): boolean {
  return content !== undefined && content.size > 0 && content.size % SMALLEST_PAGE === 0;
}

/** Whether SQLite would replay this file on the disk. */
export function isLog(path: BytePath, stat: Stat): boolean {
  let start = '';
  if (typeOf(stat) === 'file') succeeds(() => (start = readStart(reach(path), 4).toString('hex')));
  return LOG_MAGIC.test(start);
}
