import { dryRun } from '../../backup/dry-run.js';
import type { BackupOptions } from '../../backup/plan.js';
import type { Surroundings } from '../../backup/selection.js';
import type { Surveyed } from '../../backup/survey.js';
import { displayPath, jsonPath } from '../../fs/display.js';
import { findHome } from '../../repository/home.js';
import { locate, NothingSetUpError } from '../../repository/locate.js';
import { namedRepository } from '../../repository/open.js';
import type { Context } from '../context.js';
import { formatBytes, formatCount } from '../units.js';

const LINES_AT_ONCE = 1000;

/** Found without asking the store, so that excludes can be tried offline and before the first backup. */
async function surroundingsOf({ opening, output }: Context): Promise<Surroundings> {
  const home = findHome();
  const url = await locate(home, namedRepository(opening), opening).then(
    ({ location }) => location.url,
    (error: unknown) => (error instanceof NothingSetUpError ? home.repository : Promise.reject(error)),
  );
  const ownFolders = url.startsWith('s3://') ? [home.cache] : [home.cache, url];
  return { home, ownFolders, warn: (message) => output.warn(message) };
}

function lineOf({ path, type }: Surveyed): string {
  return `${type === 'excluded' ? 'excluded: ' : ''}${displayPath(path)}${type === 'directory' ? '/' : ''}\n`;
}

export async function showDryRun(context: Context, options: BackupOptions): Promise<void> {
  const { output, signal } = context;
  const entries: Surveyed[] = [];
  const print = (): Promise<void> => output.write(entries.splice(0).map(lineOf).join(''));
  const result = await dryRun(await surroundingsOf(context), { ...options, signal }, (entry) => {
    if (entry.type !== 'excluded' || output.verbosity > 0) entries.push(entry);
    if (!output.isJson && entries.length >= LINES_AT_ONCE) return print();
  });
  if (!output.isJson) await print();
  context.report(result.problems);
  const listed = entries.map(({ path, ...rest }) => ({ ...jsonPath(path), ...rest }));
  output.summary({ dryRun: true, ...result, entries: listed }, () => [
    `Would save ${formatCount(result.files, 'file')}, ${formatBytes(result.bytes)}; ${formatCount(result.excluded, 'entry', 'entries')} excluded. Nothing was written.`,
  ]);
}
