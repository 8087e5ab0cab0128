// A share that is not mounted, or a dump that wrote nothing, makes a backup that succeeds and holds no files.
import type { Archive, Summary } from '../../../shared/format/summary.js';
import { fromBytes } from '../../system/fs/byte-path.js';
import type { BackupCounters } from './counters.js';
import { withoutNumbers } from './series.js';

function hadFiles(archive: Archive, previous: Summary): boolean {
  const name = fromBytes(archive.name);
  const before =
    previous.archives.find((other) => fromBytes(other.name) === name) ??
    previous.archives.find((other) => withoutNumbers(fromBytes(other.name)) === withoutNumbers(name));
  if (!before) return false;
  if (before.empty !== undefined) return !before.empty || before.emptied === true;
  // The first release recorded only the totals of all archives.
  return archive.kind === 'tree' ? previous.files > 0 : previous.bytes > 0;
}

/** Marks an archive that is empty and was not, in the series' last snapshot or in an unbroken run before it. */
export function checkEmptied(archive: Archive, previous: Summary, counters: BackupCounters): void {
  if (!archive.empty || !hadFiles(archive, previous)) return;
  archive.emptied = true;
  const mend = archive.kind === 'tree' ? 'Mount it' : 'Check what writes it';
  counters.problem(
    fromBytes(archive.source ?? archive.name),
    'missing',
    `it is empty, and was not before. ${mend}, or accept that by backing up once with --allow-empty`,
  );
}
