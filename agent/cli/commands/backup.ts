import { parseTime } from '../../../shared/format/snapshot-name.js';
import { backup, type BackupResult } from '../../backup/backup.js';
import { parseSources } from '../../backup/sources.js';
import { addExamples, collect, type Define, parsedBy } from '../command.js';
import { setUpIfNeeded } from '../first-run.js';
import { formatBytes, formatCount, formatDuration } from '../units.js';

interface Flags {
  group?: string;
  time?: number;
  tag?: string[];
  full?: boolean;
  ref?: string;
}

function describe(result: BackupResult, elapsed: number): string[] {
  const { id, snapshot, files, bytes, bytesRead, bytesUploaded, problems } = result;
  return [
    `Saved snapshot ${id.slice(0, 8)} (${snapshot}) in ${formatDuration(elapsed)}.`,
    `${formatCount(files, 'file')}, ${formatBytes(bytes)}; read ${formatBytes(bytesRead)}, uploaded ${formatBytes(bytesUploaded)}.`,
    ...(problems.length > 0 ? [`${formatCount(problems.length, 'entry', 'entries')} had problems.`] : []),
  ];
}

export const define: Define = (command, context) => {
  command
    .argument('<source...>', 'PATH or NAME:PATH')
    .option('--group <type/id>', 'host/ID, vm/ID or ct/ID (default: host/<hostname>)')
    .option('--time <time>', "the snapshot's time, in RFC 3339 (default: now)", parsedBy(parseTime))
    .option('--tag <tag>', 'a label; repeat for several', collect)
    .option('--full', 'read every file, changed or not')
    .option('--ref <snapshot>', 'skip files with the size and mtime they have in this snapshot')
    .action(async (sources: string[], { tag: tags, time, ...flags }: Flags) => {
      const { output, namespace } = context();
      await setUpIfNeeded(context(), () => parseSources(sources));
      const options = {
        ...flags,
        sources,
        tags,
        namespace,
        time: time === undefined ? time : new Date(time),
      };
      const result = await context().withRepository('write', (repository) =>
        backup(repository, { ...options, ...context().controls('uploaded') }),
      );
      context().report(result.problems);
      output.summary(result, () => describe(result, context().elapsed));
    });
  addExamples(command, [
    'larder backup ~/Documents ~/Pictures',
    'larder backup config:/etc --tag before-upgrade',
  ]);
};
