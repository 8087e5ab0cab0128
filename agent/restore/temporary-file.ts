import fs from 'node:fs';
import { native } from '../fs/byte-path.js';
import { applyAttributes, type Unset } from './attributes.js';
import type { FileTarget } from './tasks.js';

const { O_WRONLY, O_NOFOLLOW = 0 } = fs.constants as Partial<typeof fs.constants>;

export function createTemporary(file: FileTarget): number {
  return fs.openSync(native(file.temporary), 'wx', 0o600);
}

export function reopenTemporary(file: FileTarget): number {
  return fs.openSync(native(file.temporary), O_WRONLY! | O_NOFOLLOW);
}

/** Closes the descriptor. Renaming replaces a link in the way, and never writes through it. */
export function finishTemporary(file: FileTarget, fd: number, unset: Unset): void {
  try {
    if (file.sparse) fs.ftruncateSync(fd, file.size);
    applyAttributes(fd, file.attributes, unset);
  } finally {
    fs.closeSync(fd);
  }
  fs.renameSync(native(file.temporary), native(file.path));
}

export function discardTemporary(file: FileTarget): void {
  try {
    fs.unlinkSync(native(file.temporary));
  } catch {
    // Never created; or it stays, under a name that cannot pass for the real file.
  }
}
