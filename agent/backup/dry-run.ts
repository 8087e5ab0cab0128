import type { Problem } from '../report.js';
import type { Repository } from '../repository/repository.js';
import { type BackupOptions, planBackup } from './plan.js';
import { survey, type Surveyed } from './survey.js';
import { Tally } from './tally.js';

export interface DryRunResult {
  files: number;
  directories: number;
  /** Streams are not read, and count for nothing here. */
  bytes: number;
  excluded: number;
  mountsSkipped: string[];
  problems: Problem[];
}

/** Shows `found` what `backup` would save and exclude. Reads no file's content, runs no command, writes nothing. */
export async function dryRun(
  repository: Repository,
  options: BackupOptions,
  found: (entry: Surveyed) => void,
): Promise<DryRunResult> {
  const plan = planBackup(repository, options);
  const tally = new Tally(plan.notice);
  const totals = { files: 0, directories: 0, bytes: 0 };
  await survey({ ...plan, tally, checksAccess: true }, (entry) => {
    if (entry.type === 'directory') totals.directories++;
    else if (entry.type !== 'excluded') totals.files++;
    totals.bytes += entry.size ?? 0;
    found(entry);
  });
  const { excluded, mountsSkipped, problems } = tally;
  return { ...totals, excluded, mountsSkipped, problems };
}
