import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import path from 'node:path';
import { type BytePath, native } from './byte-path.js';
import { AT_FDCWD, cString, lastError, libcCall } from './libc.js';

const O_TMPFILE = 0o20000000 | fs.constants.O_DIRECTORY;
const AT_SYMLINK_FOLLOW = 0x400;
const AT_EMPTY_PATH = 0x1000;
/** ext4 and tmpfs, where it has been measured. ZFS, for one, waits for its disks at each such link. */
const QUICK_TO_NAME = [0xef53, 0x01021994];
const linkat = libcCall('int linkat(int, const char *, int, const void *, int)');
/** Before Linux 6.10, only root may link a descriptor itself. */
let needsProc = false;

/** Opens a private file that has no name, so that not even a kill leaves it behind. */
export function openNamelessFile(folder: string): number {
  const file = path.join(folder, `.larder-${randomUUID()}`);
  const fd = fs.openSync(file, 'wx+', 0o600);
  fs.unlinkSync(file);
  return fd;
}

export function canNameLater(folder: BytePath): boolean {
  if (process.platform !== 'linux' || !linkat()) return false;
  try {
    return QUICK_TO_NAME.includes(fs.statfsSync(native(folder)).type);
  } catch {
    return false;
  }
}

/** Opens a file in `folder` that nobody sees until `giveName`. */
export function openToNameLater(folder: BytePath, mode: number): number {
  return fs.openSync(native(folder), O_TMPFILE | fs.constants.O_WRONLY, mode);
}

/** Never replaces anything, nor follows a link at `name`. */
export function giveName(fd: number, name: BytePath): void {
  const call = linkat()!;
  if (!needsProc && call(fd, '', AT_FDCWD, cString(name), AT_EMPTY_PATH) === 0) return;
  if (call(AT_FDCWD, `/proc/self/fd/${fd}`, AT_FDCWD, cString(name), AT_SYMLINK_FOLLOW) !== 0)
    throw lastError();
  needsProc = true;
}
