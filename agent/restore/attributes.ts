import fs from 'node:fs';
import type { Entry } from '../../shared/format/entry.js';
import { type BytePath, native } from '../fs/byte-path.js';
import { setTimes } from '../fs/times.js';

const SET_ID_BITS = 0o6000;

/** What is set on an entry once it exists. Plain data, for a worker thread. */
export type Attributes = Pick<Entry, 'type' | 'mode' | 'uid' | 'gid' | 'mtime'>;

/** How many entries went without each kind of attribute. */
export type Unset = Partial<Record<'owners' | 'modes' | 'times', number>>;

export function attributesOf({ type, mode, uid, gid, mtime }: Entry): Attributes {
  return { type, mode, uid, gid, mtime };
}

export function addUnset(into: Unset, more: Unset): void {
  for (const kind of Object.keys(more) as (keyof Unset)[]) into[kind] = (into[kind] ?? 0) + more[kind]!;
}

function attempt(unset: Unset, kind: keyof Unset, set: () => void): boolean {
  try {
    set();
    return true;
  } catch {
    unset[kind] = (unset[kind] ?? 0) + 1;
    return false;
  }
}

/** Sets what it can on a descriptor or a path, and counts the rest. A path's last link is not followed. */
export function applyAttributes(target: number | BytePath, attributes: Attributes, unset: Unset): void {
  const { type, uid, gid, mtime } = attributes;
  const isOpen = typeof target === 'number';
  // The owner goes first, since changing it clears the set-id bits.
  const owned = attempt(unset, 'owners', () =>
    isOpen ? fs.fchownSync(target, uid, gid) : fs.lchownSync(native(target), uid, gid),
  );
  // Under another owner, a set-id program would run with the rights of whoever restored it.
  const mode = owned || type !== 'file' ? attributes.mode : attributes.mode & ~SET_ID_BITS;
  if (type !== 'symlink') {
    attempt(unset, 'modes', () =>
      isOpen ? fs.fchmodSync(target, mode) : fs.chmodSync(native(target), mode),
    );
  }
  attempt(unset, 'times', () => setTimes(target, mtime));
}
