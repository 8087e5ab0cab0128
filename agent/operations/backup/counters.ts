import { LarderError } from '../../../shared/errors.js';
import type { BytePath } from '../../system/fs/byte-path.js';
import { displayPath, jsonPath } from '../../system/fs/display.js';
import type { RecordedProblem } from '../../repository/read/problems.js';
import type { Problem } from '../progress.js';
import { OmissionLog } from './omission-log.js';

/** A backup's running counts, and what it has left out. */
export class BackupCounters {
  files = 0;
  bytesUnchanged = 0;
  /** A guess, for progress only. */
  bytesExpected?: number;
  /** A directory counts as one. */
  excluded = 0;
  sockets = 0;
  readonly mountsSkipped: string[] = [];
  readonly problems: Problem[] = [];
  readonly omissions = new OmissionLog();
  /** The top of the source being read. */
  top?: BytePath;
  private firstPlaceholder?: BytePath;

  constructor(readonly notice: (message: string) => void = () => {}) {}

  /**
   * The one way to make a snapshot partial. `reason` follows the path and a colon, and ends with the step that mends
   * or accepts the problem. It is stored with the archive that is being saved.
   */
  problem(path: BytePath, kind: RecordedProblem['kind'], reason: string): void {
    this.problems.push({ ...jsonPath(path), kind, reason });
    this.omissions.problem(path, kind, reason);
  }

  count(kind: RecordedProblem['kind']): number {
    return this.problems.filter((problem) => problem.kind === kind).length;
  }

  /** Losing one entry is a problem; losing a whole source is a failure. */
  skipped(path: BytePath, reason: string): void {
    // That is how macOS guards Documents, Mail and the like, from root too.
    const isGuarded = process.platform === 'darwin' && reason.endsWith('operation not permitted');
    const why = isGuarded ? `${reason}. Give the program that runs larder Full Disk Access` : reason;
    if (path === this.top) throw new LarderError(`Cannot back up ${displayPath(path)}: ${why}.`);
    this.problem(path, 'skipped', why);
    this.omissions.entry(path);
  }

  placeholderLeftOut(path: BytePath): void {
    this.omissions.entry(path);
    this.notice(
      `Files that are only in a cloud, such as ${displayPath((this.firstPlaceholder ??= path))}, are not saved. Use --download-placeholders to save them.`,
    );
  }

  mountSkipped(path: BytePath): void {
    this.mountsSkipped.push(jsonPath(path).path);
    this.notice(
      `${displayPath(path)} is a mount point, so its contents are not saved. Use --xdev or --include-dev to save them.`,
    );
  }
}
