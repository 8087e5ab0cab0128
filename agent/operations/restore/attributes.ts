import fs from 'node:fs';
import type { Entry } from '../../../shared/format/entry.js';
import { type BytePath, fromBytes, native, toBytes } from '../../system/fs/byte-path.js';
import { groupId, userId } from '../../system/fs/owners.js';
import { fstat, type Stat } from '../../system/fs/stat.js';
import { setTimes } from '../../system/fs/times.js';
import { getXattrs, removeXattr, setXattr } from '../../system/fs/xattrs.js';
import { ACCESS_ACL, DEFAULT_ACL, owningGroupRights } from '../../system/fs/acl.js';
import { DOS_XATTR, restoreAttributes } from '../../system/fs/windows/attributes.js';
import { isWindows } from '../../system/fs/windows/spelling.js';
import { reach } from './long-path.js';

const SET_ID_BITS = 0o6000;
/** To chown, this number means "as it is". */
const UNCHANGED = 0xffffffff;
const CAPABILITY = 'security.capability';
/** Labels that the system gives to whatever is created, and will not have removed. */
const SYSTEM_LABEL = /^(security\.(?!capability$)|system\.(?!posix_acl_)|com\.apple\.provenance$)/;

/** A descriptor or a path. */
type Target = number | BytePath;

/** What is set on an entry once it exists. Plain data, for a worker thread. */
export interface Attributes extends Pick<Entry, 'type' | 'mode' | 'uid' | 'gid' | 'mtime'> {
  xattrs?: [name: BytePath, value: BytePath][];
  /** It may have xattrs that the snapshot lacks: it was there before, or has inherited an ACL. */
  isUsed?: boolean;
}

/** How many entries went without each kind of attribute. `links` counts hard links restored as copies. */
export type Unset = Partial<
  Record<'owners' | 'modes' | 'times' | 'xattrs' | 'acls' | 'capabilities' | 'links', number>
>;

/** Owners go by name where this machine knows the name, unless `numericOwner`. */
export function attributesOf(entry: Entry, numericOwner: boolean | undefined): Attributes {
  const { type, mode, uid, gid, user, group, mtime, xattrs } = entry;
  const attributes: Attributes = { type, mode, uid, gid, mtime };
  if (user && !numericOwner) attributes.uid = userId(user) ?? uid;
  if (group && !numericOwner) attributes.gid = groupId(group) ?? gid;
  if (xattrs) attributes.xattrs = xattrs.map(([name, value]) => [fromBytes(name), fromBytes(value)]);
  return attributes;
}

export function countUnset(unset: Unset, kind: keyof Unset, count = 1): void {
  unset[kind] = (unset[kind] ?? 0) + count;
}

export function addUnset(into: Unset, more: Unset): void {
  for (const kind of Object.keys(more) as (keyof Unset)[]) countUnset(into, kind, more[kind]);
}

export function succeeds(set: () => void): boolean {
  try {
    set();
    return true;
  } catch {
    return false;
  }
}

function setOwner(target: Target, uid: number, gid: number): boolean {
  return succeeds(() =>
    typeof target === 'number' ? fs.fchownSync(target, uid, gid) : fs.lchownSync(native(target), uid, gid),
  );
}

function setMode(target: Target, mode: number): boolean {
  return succeeds(() =>
    typeof target === 'number' ? fs.fchmodSync(target, mode) : fs.chmodSync(native(target), mode),
  );
}

function kindOf(name: string): keyof Unset {
  if (name === ACCESS_ACL || name === DEFAULT_ACL) return 'acls';
  return name === CAPABILITY ? 'capabilities' : 'xattrs';
}

/** Returns the mode that is safe to set afterwards. */
function applyXattrs(target: Target, attributes: Attributes, mode: number, unset: Unset): number {
  const wanted = new Map(attributes.xattrs);
  const failed = new Set<keyof Unset>();
  const changes: [BytePath, BytePath | undefined][] = [];
  if (attributes.isUsed) {
    let present: ReturnType<typeof getXattrs>;
    if (!succeeds(() => (present = getXattrs(target)))) failed.add('xattrs');
    for (const [name, value] of (present ?? []).map((pair) => pair.map(fromBytes))) {
      if (wanted.get(name) === value) wanted.delete(name);
      else if (!wanted.has(name) && !SYSTEM_LABEL.test(name)) changes.push([name, undefined]);
    }
  }
  changes.push(...wanted);
  // Changing an xattr takes write permission, which the old mode may deny, and so may the ACL once set.
  if (changes.length > 0 && attributes.type !== 'symlink') setMode(target, (mode & 0o707) | 0o200);
  changes.sort(([a], [b]) => Number(a === ACCESS_ACL) - Number(b === ACCESS_ACL));
  for (const [name, value] of changes) {
    const change = (): void =>
      value === undefined
        ? removeXattr(target, toBytes(name))
        : setXattr(target, toBytes(name), toBytes(value));
    if (succeeds(change)) continue;
    failed.add(kindOf(name));
    // With an ACL, the group bits are only an upper limit. Without it they would be granted to the group.
    if (name === ACCESS_ACL && value) mode &= 0o7707 | (owningGroupRights(toBytes(value)) << 3);
  }
  for (const kind of failed) countUnset(unset, kind);
  return mode;
}

/** Owners and rights come from the target folder. A file is writable while its time is set. */
function applyOnWindows(path: BytePath, { type, mode, mtime, xattrs = [] }: Attributes, unset: Unset): void {
  const failed = new Set(xattrs.flatMap(([name]) => (name === DOS_XATTR ? [] : kindOf(name))));
  if (type === 'file') setMode(path, 0o666);
  if (!succeeds(() => setTimes(path, mtime))) failed.add('times');
  if (type === 'file' && !(mode & 0o200) && !setMode(path, 0o444)) failed.add('modes');
  const saved = xattrs.find(([name]) => name === DOS_XATTR)?.[1];
  if (type !== 'symlink' && !restoreAttributes(path, saved, type === 'directory')) failed.add('xattrs');
  for (const kind of failed) countUnset(unset, kind);
}

function apply(target: Target, attributes: Attributes, unset: Unset, now?: Stat): void {
  const { type, uid, gid, mtime } = attributes;
  let { mode } = attributes;
  // The owner goes first, since changing it clears the set-id bits and capabilities.
  const isOwned = now?.uid === uid && now.gid === gid;
  if (!isOwned && (uid === UNCHANGED || gid === UNCHANGED || !setOwner(target, uid, gid))) {
    countUnset(unset, 'owners');
    setOwner(target, UNCHANGED, gid);
    // Under another owner, a set-id program would run with the rights of whoever restored it.
    if (type === 'file') mode &= ~SET_ID_BITS;
  }
  if (attributes.xattrs || attributes.isUsed) mode = applyXattrs(target, attributes, mode, unset);
  const hasMode = now !== undefined && (now.mode & 0o7777) === mode;
  if (type !== 'symlink' && !hasMode && !setMode(target, mode)) countUnset(unset, 'modes');
  if (!succeeds(() => setTimes(target, mtime))) countUnset(unset, 'times');
}

/** Sets what it can on a descriptor or a path, and counts the rest. A path must not be a link, unless the entry is. */
export function applyAttributes(target: Target, attributes: Attributes, unset: Unset): void {
  if (typeof target === 'number') apply(target, attributes, unset);
  else if (isWindows) applyOnWindows(target, attributes, unset);
  else reach(target, (path) => apply(path, attributes, unset));
}

/** For a new file with no xattrs to set or remove. Looking costs far less than setting what is already so. */
export function applyMissingAttributes(fd: number, attributes: Attributes, unset: Unset): void {
  apply(fd, attributes, unset, fstat(fd));
}

/** Whether what is created in this folder gets an ACL from it. */
export function passesOnAcl(folder: BytePath): boolean {
  let found = false;
  succeeds(
    () => (found = reach(folder, getXattrs)?.some(([name]) => fromBytes(name) === DEFAULT_ACL) ?? false),
  );
  return found;
}

/** For a folder just made, so that nothing below inherits from it. Its own ACLs come last. */
export function dropInheritedAcls(folder: BytePath): void {
  for (const name of [DEFAULT_ACL, ACCESS_ACL])
    succeeds(() => reach(folder, (path) => removeXattr(path, Buffer.from(name))));
}
