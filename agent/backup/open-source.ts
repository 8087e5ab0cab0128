import fs from 'node:fs';
import { codeOf } from '../../shared/errors.js';
import { type BytePath, native } from '../fs/byte-path.js';

const {
  O_RDONLY,
  O_NOFOLLOW = 0,
  O_NONBLOCK = 0,
  O_NOATIME = 0,
} = fs.constants as Partial<typeof fs.constants>;
// The name may have become a link or a FIFO since it was listed.
const FLAGS = O_RDONLY! | O_NOFOLLOW | O_NONBLOCK;

/** Opens a file to back it up, leaving its access time alone where that is allowed. */
export function openSource(path: BytePath): number {
  try {
    return fs.openSync(native(path), FLAGS | O_NOATIME);
  } catch (error) {
    if (codeOf(error) !== 'EPERM') throw error;
    return fs.openSync(native(path), FLAGS);
  }
}
