import { UsageError } from '../../../shared/errors.js';
import { restore, type RestoreResult } from '../../restore/restore.js';
import { streamFile } from '../../restore/stream.js';
import { addExamples, collect, type Define } from '../command.js';
import type { Context } from '../context.js';
import { formatBytes, formatCount, formatDuration } from '../units.js';

interface Flags {
  pattern?: string[];
  overwrite?: boolean;
  numericOwner?: boolean;
}

function describe(result: RestoreResult, elapsed: number): string[] {
  const { id, target, files, unchanged, bytes, problems } = result;
  const amount = `${formatCount(files, 'file')} (${formatBytes(bytes)})`;
  return [
    `Restored ${amount} from ${id.slice(0, 8)} to ${target} in ${formatDuration(elapsed)}.`,
    ...(unchanged > 0 ? [`Already in place: ${formatCount(unchanged, 'file')}.`] : []),
    ...(problems.length > 0 ? [`Not restored: ${formatCount(problems.length, 'entry', 'entries')}.`] : []),
  ];
}

export function reportRestore(context: Context, result: RestoreResult, elapsed: number): void {
  const { output } = context;
  context.report(result.problems);
  const unset = Object.entries(result.unset).map(
    ([kind, count]) => `the ${kind} of ${formatCount(count, 'entry', 'entries')}`,
  );
  if (unset.length > 0) {
    output.warn(`Could not set ${unset.join(', ')}. That needs root, and a file system that keeps them.`);
  }
  output.summary(result, () => describe(result, elapsed));
}

async function toOutput(context: Context, snapshot: string): Promise<void> {
  const { output, namespace, options, signal } = context;
  if (options.json || (options.outputFormat ?? 'text') !== 'text') {
    throw new UsageError('Standard output cannot hold both the file and JSON. Drop --json.');
  }
  await context.withRepository('full', (repository) =>
    streamFile(repository, { snapshot, namespace }, (bytes) => {
      signal.throwIfAborted();
      return output.write(bytes);
    }),
  );
}

export const define: Define = (command, context) => {
  command
    .argument('<snapshot[::path]>', 'latest, an id, TYPE/ID or TYPE/ID/TIME, and a path inside it')
    .argument('<target>', 'a folder, a block device for an image, or - for standard output')
    .option('--pattern <pattern>', 'only what matches, in gitignore syntax (repeatable)', collect)
    .option('--overwrite', 'replace files that differ from the snapshot, or what a device holds')
    .option('--numeric-owner', 'set owners by their stored numbers, not their names')
    .action(
      async (snapshot: string, target: string, { pattern: patterns, overwrite, numericOwner }: Flags) => {
        if (target === '-' && patterns)
          throw new UsageError('Standard output takes one file. Name it, or add --tar.');
        if (target === '-') return toOutput(context(), snapshot);
        const { namespace } = context();
        const result = await context().withRepository('full', (repository) =>
          restore(repository, {
            patterns,
            overwrite,
            numericOwner,
            snapshot,
            target,
            namespace,
            ...context().controls('downloaded'),
          }),
        );
        reportRestore(context(), result, context().elapsed);
      },
    );
  addExamples(command, [
    'larder restore latest ./restored',
    'larder restore latest::Documents/taxes ./taxes',
    'larder restore 3f9a12c4::etc/hosts -',
  ]);
};
