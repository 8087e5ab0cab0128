import fs from 'node:fs';
import type { Entry } from '../../shared/format/entry.js';
import { native, toBytes } from '../fs/byte-path.js';
import { typeOf } from '../fs/stat.js';
import type { Node } from './walk.js';

/** A node's entry, but for a file's content or a directory's tree. Throws if a link cannot be read. */
export function describe({ path, name, stat }: Node): Entry {
  const type = typeOf(stat)!;
  const entry: Entry = {
    name: toBytes(name),
    type,
    mode: stat.mode & 0o7777,
    uid: stat.uid,
    gid: stat.gid,
    mtime: { seconds: stat.mtime, nanoseconds: stat.mtimeNs },
  };
  if (type === 'symlink') entry.target = fs.readlinkSync(native(path), 'buffer');
  if (type === 'character' || type === 'block') entry.device = { major: stat.major, minor: stat.minor };
  return entry;
}
