import type { BytePath } from '../fs/byte-path.js';
import { jsonPath } from '../fs/display.js';
import type { Problem } from '../report.js';

/** A backup's running counts. */
export class Tally {
  files = 0;
  bytesUnchanged = 0;
  /** A guess, for progress only. */
  bytesExpected?: number;
  readonly problems: Problem[] = [];

  problem(path: BytePath, kind: Problem['kind'], reason: string): void {
    this.problems.push({ ...jsonPath(path), kind, reason });
  }
}
