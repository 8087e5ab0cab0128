import fs from 'node:fs';
import { UsageError } from '../../../shared/errors.js';
import { type BytePath, fromText, toBytes } from '../../system/fs/byte-path.js';
import { displayPath } from '../../system/fs/display.js';
import { reasonOf } from '../../system/fs/io.js';
import { lstat, typeOf } from '../../system/fs/stat.js';
import { readTextFile } from '../../system/fs/text-file.js';
import { Matcher } from '../../content/patterns/matcher.js';
import {
  MALFORMED_ADVICE,
  patternBytes,
  type Rule,
  ruleOf,
  rulesOfFile,
  typedPattern,
} from '../../content/patterns/rule.js';
import { DEFAULT_EXCLUDES, defaultExcludesFile } from './default-excludes.js';
import { CACHE_TAG, encodingWarning } from '../../content/patterns/ignore-files.js';
import { ownFolderTest } from './own-folders.js';
import type { Node, WalkRules } from './walk.js';
import { isValidName } from '../../../shared/format/entry.js';
import type { RecordedRules } from '../../../shared/format/omissions.js';
import { sourceMatcher } from '../../content/patterns/source-matcher.js';
import { followLinks } from '../../system/fs/text-path.js';
import { checkAnchors, spellingsOf, tidyPattern } from './exclude-spelling.js';
import type { ChosenNames } from './listed-paths.js';
import { type PathSource, type Source, topOf } from './sources.js';

/** Which files of a tree to save. */
export interface SelectionOptions {
  /** Patterns in the syntax of gitignore. They win over `excludesFrom`, which wins over the default list. */
  excludes?: readonly string[];
  /** Files of patterns. */
  excludesFrom?: readonly string[];
  /** Bytes. Applies to the files inside a folder. */
  excludeLargerThan?: number;
  /** A folder that holds one of these names is saved with nothing else in it. */
  excludeIfPresent?: readonly string[];
  /** False switches off the default list and CACHEDIR.TAG. */
  defaultExcludes?: boolean;
  /** Read the files that are only in a cloud, such as OneDrive's placeholders, which downloads them. */
  downloadPlaceholders?: boolean;
  /** Enter every mounted file system. */
  xdev?: boolean;
  /** Enter the file systems that these paths are on, or that are on these devices. */
  includeDevices?: readonly string[];
}

/** What a filter needs of a repository. A dry run has it without opening one. */
export interface Surroundings {
  ownFolders: readonly string[];
  home?: { settings: string };
  warn: (message: string) => void;
}

function readRules(file: string, warn: Surroundings['warn']): Rule[] {
  const bytes = readTextFile(file, 'the exclude file');
  const shown = displayPath(fromText(file));
  if (bytes.includes(0)) throw new UsageError(`${shown} is not text. Give a file with one pattern a line.`);
  const { rules, malformed, notUtf8 } = rulesOfFile(bytes);
  if (malformed.length > 0)
    throw new UsageError(`Line ${malformed[0]} of ${shown} is malformed. ${MALFORMED_ADVICE}`);
  if (notUtf8.length > 0) warn(encodingWarning(notUtf8[0], shown));
  return rules;
}

function defaultRules({ home, warn }: Surroundings): Rule[] {
  const file = home && defaultExcludesFile(home.settings);
  return file && fs.existsSync(file)
    ? readRules(file, warn)
    : rulesOfFile(Buffer.from(DEFAULT_EXCLUDES)).rules;
}

function markerOf(text: string): BytePath {
  if (isValidName(toBytes(fromText(text)))) return fromText(text);
  throw new UsageError(`--exclude-if-present takes a file's name with no "/", such as .nobackup.`);
}

/** Whether a rule would leave out a path that a list names, or a folder on the way to one. */
function hitsListed(matcher: Matcher, chosen: ChosenNames | undefined): boolean {
  if (!chosen || matcher.isExhausted) return false;
  for (const [name, inner] of chosen)
    if (matcher.match(name, true) || (inner && hitsListed(matcher.inside(name), inner))) return true;
  return false;
}

function volumeOf(text: string): number {
  try {
    const stat = lstat(followLinks(fromText(text)));
    return typeOf(stat) === 'block' ? stat.major * 2 ** 32 + stat.minor : stat.volume;
  } catch (cause) {
    throw new UsageError(
      `Cannot include ${displayPath(fromText(text))}: ${reasonOf(cause)}. Give a mount point or a device.`,
      { cause },
    );
  }
}

export class SourceFilter {
  private readonly defaults: Rule[];
  private readonly fromFiles: Rule[];
  private readonly given: Rule[];
  private readonly probes: Rule[];
  private readonly markers: BytePath[];
  private readonly volumes: number[];

  /** Reads and checks everything the options name. */
  constructor(
    private readonly surroundings: Surroundings,
    private readonly options: SelectionOptions,
    sources: readonly Source[],
  ) {
    const { excludes = [], excludesFrom = [], includeDevices = [], excludeIfPresent = [] } = options;
    const limit = options.excludeLargerThan;
    if (limit !== undefined && !(Number.isSafeInteger(limit) && limit > 0))
      throw new UsageError('The size to exclude above must be a whole number of bytes, and more than 0.');
    const trees = sources.flatMap((it) =>
      it.kind === 'path' && typeOf(topOf(it).stat) === 'directory' ? it : [],
    );
    if ((limit !== undefined || excludeIfPresent.length > 0) && trees.length === 0)
      surroundings.warn(
        '--exclude-larger-than and --exclude-if-present apply inside folders, and no source is one.',
      );
    const defaults = options.defaultExcludes === false ? [] : defaultRules(surroundings);
    this.defaults = defaults.flatMap((rule) => spellingsOf(rule, { isArgument: false }));
    this.fromFiles = excludesFrom.flatMap((file) => readRules(file, surroundings.warn));
    const spellings = [
      ...this.fromFiles.map((rule) => spellingsOf(rule, { isArgument: false })),
      ...excludes.map((text) => spellingsOf(ruleOf(text), { isArgument: true })),
    ];
    this.given = spellings.flat();
    this.probes = checkAnchors(spellings, trees, surroundings.warn);
    this.markers = excludeIfPresent.map(markerOf);
    this.volumes = includeDevices.map(volumeOf);
  }

  /** Only what the user gave, anchored to the top of the archive, where `./x` is a member and not a local path. */
  rulesForTar(): Matcher {
    const texts = [...this.fromFiles.map(({ text }) => text), ...(this.options.excludes ?? [])];
    return Matcher.of(texts.map((text) => tidyPattern(typedPattern(text).replace(/^(!?)\.\//, '$1/'))));
  }

  /** `recorded` is what the snapshot keeps of them. */
  rulesFor(top: Node, { path, listed }: PathSource): WalkRules & { recorded: RecordedRules } {
    const { given, markers, options } = this;
    const roots = [...new Set([path, top.path])];
    // Whoever lists a path in /tmp means it.
    const defaults = this.defaults.filter(
      (rule) => !rule.rooted || !hitsListed(sourceMatcher([rule], [], roots), listed?.chosen),
    );
    const volumes = new Set([top.stat.volume, ...this.volumes, ...(listed?.volumes ?? [])]);
    const skipsCaches = options.defaultExcludes !== false;
    return {
      matcher: Matcher.join([Matcher.EMPTY.with(this.probes), sourceMatcher(defaults, given, roots)]),
      skipsCaches,
      markers,
      largerThan: options.excludeLargerThan ?? Infinity,
      readsPlaceholders: options.downloadPlaceholders ?? false,
      chosen: listed?.chosen,
      enters: (volume) => !!options.xdev || volumes.has(volume),
      isOwn: ownFolderTest(this.surroundings.ownFolders, top),
      recorded: {
        defaults: defaults.map(patternBytes),
        given: given.map(patternBytes),
        roots: roots.map(toBytes),
        largerThan: options.excludeLargerThan,
        markers: (skipsCaches ? [...markers, CACHE_TAG] : markers).map(toBytes),
      },
    };
  }
}
