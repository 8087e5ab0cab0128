// What prune, vacuum and verify do about lost snapshots.
import type { BundleListing } from '../catalog/bundles.js';
import type { KeylessRepository } from '../catalog/config.js';
import { acceptLosses, blankFault, LOSS_ADVICE, lossOf, type RollCall } from '../catalog/losses.js';
import { DamageError } from '../errors.js';
import { formatSnapshotName } from '../format/snapshot-name.js';
import type { Step } from './engine.js';
import { addFault, type Findings } from './findings.js';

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

/** Reports what is missing, and says whether deleting must stop. */
export function reportLosses(
  { lost, census }: Pick<RollCall, 'lost'> & Partial<RollCall>,
  findings: Findings,
): boolean {
  if (lost.length > 0) findings.problems.push(`${LOSS_ADVICE} For one alone: "larder remove ${lost[0].id}".`);
  for (const snapshot of lost) addFault(findings, lossOf(snapshot));
  if (census?.fault) addFault(findings, census.fault);
  return lost.length > 0 || census?.fault !== undefined;
}

/** As `reportLosses`, for bundles beside no trace of any snapshot. */
export async function reportBlank(
  context: Pick<Step, 'store' | 'now'>,
  listing: Pick<BundleListing, 'bundles'> | undefined,
  roll: RollCall,
  findings: Findings,
): Promise<boolean> {
  const fault = await blankFault(context.store, roll, context.now(), listing);
  if (fault instanceof DamageError) addFault(findings, fault);
  else if (fault) findings.problems.push(fault.message);
  return fault !== undefined;
}
