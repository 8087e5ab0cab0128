import fs from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { type BytePath, join, native } from '../fs/byte-path.js';
import { reasonOf } from '../fs/io.js';
import { lstat, type Stat, typeOf } from '../fs/stat.js';

/** Entries between turns of the event loop, which uploads and worker results need. */
const SLICE = 200;

export interface Node {
  path: BytePath;
  /** For the top of a source, the archive's name. */
  name: BytePath;
  stat: Stat;
}

export interface Visitor {
  enter(directory: Node): Promise<void> | void;
  leave(directory: Node): void;
  /** Anything but a directory or a socket. */
  leaf(node: Node): Promise<void> | void;
  skipped(path: BytePath, reason: string): void;
}

export interface WalkRules {
  excludes(node: Node): boolean;
  signal?: AbortSignal;
}

/** Visits a tree depth first, each directory's entries in rising byte order. */
export async function walk(top: Node, rules: WalkRules, visitor: Visitor): Promise<void> {
  let visited = 0;

  async function visitDirectory(directory: Node): Promise<void> {
    let names: BytePath[] = [];
    try {
      names = (fs.readdirSync(native(directory.path), 'latin1') as BytePath[]).sort();
    } catch (error) {
      visitor.skipped(directory.path, `its contents cannot be listed: ${reasonOf(error)}`);
    }
    await visitor.enter(directory);
    for (const [index, name] of names.entries()) {
      // A directory that changes while it is listed can give a name twice.
      if (name === names[index - 1]) continue;
      if (++visited % SLICE === 0) await setImmediate(undefined).then(() => rules.signal?.throwIfAborted());
      const path = join(directory.path, name);
      let node: Node;
      try {
        node = { path, name, stat: lstat(path) };
      } catch (error) {
        visitor.skipped(path, reasonOf(error));
        continue;
      }
      const waiting = rules.excludes(node) ? undefined : visit(node);
      if (waiting) await waiting;
    }
    visitor.leave(directory);
  }

  function visit(node: Node): Promise<void> | void {
    const type = typeOf(node.stat);
    if (type) return type === 'directory' ? visitDirectory(node) : visitor.leaf(node);
  }

  await visit(top);
}
