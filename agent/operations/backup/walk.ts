import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { type BytePath, join, native } from '../../system/fs/byte-path.js';
import { reasonOf } from '../../system/fs/io.js';
import { lstat, type Stat, typeOf } from '../../system/fs/stat.js';
import type { Matcher } from '../../content/patterns/matcher.js';
import { CACHE_TAG, isTaggedCache, rulesOfIgnoreFiles } from '../../content/patterns/ignore-files.js';
import type { BackupCounters } from './counters.js';
import { displayPath } from '../../system/fs/display.js';
import { isPlaceholder } from '../../system/fs/placeholders.js';
import type { ChosenNames } from './listed-paths.js';

/** Entries between turns of the event loop, which uploads and worker results need. */
const SLICE = 200;
/** Leaves room for one more name under Linux's limit of 4,096 bytes a path. */
const MAX_ACCESS_LENGTH = 3800;
/** As deep as a path within that limit could go. Readers recurse, so there has to be a bound. */
const MAX_DEPTH = 2048;

export interface Node {
  path: BytePath;
  /** What to hand to the system: `path`, unless that is too long for it. */
  access: BytePath;
  /** For the top of a source, the archive's name. */
  name: BytePath;
  stat: Stat;
}

export interface Visitor {
  enter(directory: Node): Promise<void> | void;
  leave(): void;
  /** Anything but a directory or a socket. */
  leaf(node: Node): Promise<void> | void;
  /** Resolves once the visitor has no more use for the `access` of the nodes so far. */
  settle?(): Promise<void>;
  excluded?(path: BytePath): Promise<void> | void;
}

export interface WalkRules {
  /** The excludes as they stand in the top directory. */
  matcher: Matcher;
  /** Whether to honour CACHEDIR.TAG. */
  skipsCaches: boolean;
  /** A directory that holds one of these names is saved with nothing else. */
  markers: readonly BytePath[];
  /** Larger files are left out. */
  largerThan: number;
  /** Whether to read files that are only in a cloud. */
  readsPlaceholders: boolean;
  /** For a list of files: the only names to visit. */
  chosen?: ChosenNames;
  /** Whether to enter a directory on this file system. */
  enters(volume: number): boolean;
  /** Recognises the repository and the caches. */
  isOwn(directory: Node): boolean;
}

class Walk {
  private visited = 0;

  constructor(
    private readonly rules: WalkRules,
    private readonly visitor: Visitor,
    private readonly counters: BackupCounters,
    private readonly signal?: AbortSignal,
  ) {}

  async visitDirectory(
    directory: Node,
    matcher: Matcher,
    depth: number,
    chosen?: ChosenNames,
  ): Promise<void> {
    const { visitor, counters } = this;
    let { access } = directory;
    let names: BytePath[] | undefined;
    let fd: number | undefined;
    try {
      try {
        if (depth > MAX_DEPTH) throw new Error(`it is over ${MAX_DEPTH} folders deep`);
        // An open directory has a short name in /proc, however deep it lies.
        if (
          access.length > MAX_ACCESS_LENGTH &&
          process.platform === 'linux' &&
          fs.existsSync('/proc/self/fd')
        ) {
          fd = fs.openSync(native(access), fs.constants.O_DIRECTORY | fs.constants.O_NOFOLLOW);
          access = `/proc/self/fd/${fd}` as BytePath;
        }
        if (chosen) names = [...chosen.keys()].sort();
        else if (this.rules.enters(directory.stat.volume))
          names = (fs.readdirSync(native(access), 'latin1') as BytePath[]).sort();
        else if (!matcher.matchesEverything) counters.mountSkipped(directory.path);
      } catch (error) {
        if (depth === 0 || !matcher.matchesEverything)
          counters.skipped(directory.path, `its contents cannot be listed: ${reasonOf(error)}`);
      }
      if (chosen || !names) counters.omissions.contents(directory.path);
      await visitor.enter(directory);
      await this.visitEntries({ ...directory, access }, names ?? [], matcher, depth, chosen);
      visitor.leave();
      if (fd !== undefined) await visitor.settle?.();
    } finally {
      if (fd !== undefined) fs.closeSync(fd);
    }
  }

  private async visitEntries(
    directory: Node,
    names: BytePath[],
    above: Matcher,
    depth: number,
    chosen?: ChosenNames,
  ): Promise<void> {
    const { rules, visitor, counters } = this;
    const markers = this.markersIn(directory, names, depth);
    const ignored = rulesOfIgnoreFiles(directory, names, counters.notice);
    if (ignored.length > 0) counters.omissions.patterns(directory.path, ignored);
    const matcher = above.with(ignored);
    for (const [index, name] of names.entries()) {
      // A directory that changes while it is listed can give a name twice.
      if (name === names[index - 1]) continue;
      if (++this.visited % SLICE === 0) await setImmediate().then(() => this.signal?.throwIfAborted());
      const path = join(directory.path, name);
      const asDirectory = matcher.match(name, true);
      // A name that no rule excludes as a directory is not excluded as a file either.
      const asFile = asDirectory !== undefined && matcher.match(name, false);
      // If it is excluded whatever its type, skip even the lstat: it may be a mount that hangs.
      if ((asDirectory && asFile) || (markers.length > 0 && !markers.includes(name))) {
        await this.exclude(path);
        continue;
      }
      const access = directory.access === directory.path ? path : join(directory.access, name);
      let node: Node;
      try {
        node = { path, access, name, stat: lstat(access) };
      } catch (error) {
        counters.skipped(path, reasonOf(error));
        continue;
      }
      const type = typeOf(node.stat);
      let waiting: Promise<void> | void = undefined;
      if (type === 'directory' ? asDirectory : asFile) {
        waiting = this.exclude(path);
      } else if (
        type === 'directory' ? rules.isOwn(node) : type === 'file' && node.stat.size > rules.largerThan
      ) {
        counters.omissions.entry(path);
        waiting = this.exclude(path);
      } else if (type === 'file' && !rules.readsPlaceholders && isPlaceholder(access, node.stat)) {
        counters.placeholderLeftOut(path);
        waiting = this.exclude(path);
      } else if (type === 'directory') {
        waiting = this.visitDirectory(node, matcher.inside(name), depth + 1, chosen?.get(name));
      } else if (chosen?.get(name)) {
        counters.skipped(path, 'the list names something inside it, but it is not a folder');
      } else if (type) {
        waiting = visitor.leaf(node);
      } else {
        counters.omissions.entry(path);
        counters.sockets++;
      }
      if (waiting) await waiting;
    }
  }

  /** The names in a directory that leave the rest of it out. */
  private markersIn(directory: Node, names: readonly BytePath[], depth: number): BytePath[] {
    const { rules, counters } = this;
    const markers = rules.markers.filter((marker) => names.includes(marker));
    if (depth === 0 && markers.length > 0)
      counters.notice(
        `${displayPath(directory.path)} holds ${displayPath(markers[0])}, so nothing else in it is saved.`,
      );
    if (rules.skipsCaches && depth > 0 && isTaggedCache(directory, names)) markers.push(CACHE_TAG);
    if (markers.length > 0) counters.omissions.contents(directory.path);
    return markers;
  }

  private exclude(path: BytePath): Promise<void> | void {
    this.counters.excluded++;
    return this.visitor.excluded?.(path);
  }
}

/** Visits a tree depth first, each directory's entries in rising byte order. */
export async function walk(
  top: Node,
  rules: WalkRules,
  visitor: Visitor,
  { counters, signal }: { counters: BackupCounters; signal?: AbortSignal },
): Promise<void> {
  counters.top = top.path;
  if (typeOf(top.stat) !== 'directory') await visitor.leaf(top);
  else await new Walk(rules, visitor, counters, signal).visitDirectory(top, rules.matcher, 0, rules.chosen);
}
