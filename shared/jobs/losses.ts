// What prune, vacuum and verify do about lost snapshots.
import type { KeylessRepository } from '../catalog/config.js';
import { acceptLosses, lossFindings } from '../catalog/losses.js';
import { formatSnapshotName } from '../format/snapshot-name.js';
import { type Findings, reportFindings } from './findings.js';

export async function giveUpLosses(context: KeylessRepository, findings: Findings): Promise<void> {
  for (const lost of await acceptLosses(context))
    findings.problems.push(
      `Gave up the missing snapshot ${lost.id.slice(0, 8)} (${formatSnapshotName(lost)}).`,
    );
}

/** A dry run that shows what would follow from accepting the loss. */
export function isPretending({ acceptLoss, force }: { acceptLoss: boolean; force: boolean }): boolean {
  return acceptLoss && !force;
}

/** Reports what is missing, and returns whether deleting must stop. */
export function reportLosses(roll: Parameters<typeof lossFindings>[0], findings: Findings): boolean {
  const losses = lossFindings(roll);
  reportFindings(findings, losses);
  return losses.length > 0;
}
