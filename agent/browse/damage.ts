import type { DamageError } from '../../shared/errors.js';
import type { BytePath } from '../fs/byte-path.js';
import { jsonPath } from '../fs/display.js';
import type { Problem } from '../report.js';

/** Told of each part that cannot be read, after which the rest is still gone through. */
export type OnProblem = (problem: Problem) => void;

/** Reports damage at a path. `prefix` names the snapshot, where there are several. */
export function damageAt(onProblem: OnProblem, path: BytePath, prefix = ''): (error: DamageError) => void {
  return (error) =>
    onProblem({ ...jsonPath((prefix + (path || '/')) as BytePath), kind: 'damaged', reason: error.message });
}
