import fs from 'node:fs';
import path from 'node:path';
import { LarderError, UsageError } from '../../shared/errors.js';
import { isValidName } from '../../shared/format/entry.js';
import { type BytePath, fromBytes, fromText, native, toBytes } from '../fs/byte-path.js';
import { displayPath } from '../fs/display.js';
import { reasonOf } from '../fs/io.js';
import { lstat, typeOf } from '../fs/stat.js';
import type { Node } from './walk.js';

export interface Source {
  /** The archive's name. */
  name: BytePath;
  /** Absolute, as the user gave it. */
  path: BytePath;
}

function parseSource(text: string): Source {
  if (text === '') throw new UsageError('A source is empty. Give the path of a file or folder.');
  const named = fs.existsSync(text) ? null : /^([^/:]+):(.+)$/s.exec(text);
  const absolute = path.resolve(named ? named[2] : text);
  const name = fromText(named ? named[1] : path.basename(absolute) || 'root');
  if (!isValidName(toBytes(name)) || name.length > 255)
    throw new UsageError(`"${displayPath(name)}" cannot name an archive.`);
  return { name, path: fromText(absolute) };
}

/** Reads `PATH` and `NAME:PATH`, and checks that each can be read. The result is in order of name. */
export function parseSources(texts: readonly string[]): Source[] {
  if (texts.length === 0) throw new UsageError('Name at least one file or folder to back up.');
  const sources = texts.map(parseSource).sort((a, b) => (a.name < b.name ? -1 : 1));
  for (const [index, source] of sources.entries()) {
    topOf(source);
    if (source.name === sources[index - 1]?.name) {
      throw new UsageError(
        `Two sources would both be named "${displayPath(source.name)}". Rename one with NAME:PATH.`,
      );
    }
  }
  return sources;
}

/** A source that is a link is followed; links inside it are not. */
export function topOf(source: Source): Node {
  try {
    const real = fromBytes(fs.realpathSync.native(native(source.path), 'buffer'));
    const stat = lstat(real);
    const type = typeOf(stat);
    if (type !== 'file' && type !== 'directory') throw new Error('it is neither a file nor a folder');
    fs.accessSync(native(real), fs.constants.R_OK | (type === 'directory' ? fs.constants.X_OK : 0));
    return { path: real, name: source.name, stat };
  } catch (cause) {
    throw new LarderError(`Cannot back up ${displayPath(source.path)}: ${reasonOf(cause)}. Check the path.`, {
      cause,
    });
  }
}
