import type { Problem } from '../report.js';
import type { BackupOptions } from './plan.js';
import { type Surroundings, Selection } from './selection.js';
import { parseSources } from './sources.js';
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
  place: Surroundings,
  options: BackupOptions,
  found: (entry: Surveyed) => Promise<void> | void,
): Promise<DryRunResult> {
  const plan = {
    sources: parseSources(options),
    selection: new Selection(place, options),
    signal: options.signal,
  };
  const tally = new Tally(place.warn);
  const totals = { files: 0, directories: 0, bytes: 0 };
  await survey({ ...plan, tally, checksAccess: true }, (entry) => {
    if (entry.type === 'directory') totals.directories++;
    else if (entry.type !== 'excluded') totals.files++;
    totals.bytes += entry.size ?? 0;
    return found(entry);
  });
  const { excluded, mountsSkipped, problems } = tally;
  return { ...totals, excluded, mountsSkipped, problems };
}
