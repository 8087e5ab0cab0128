import { listSnapshots, isFutureDated, type ListedSnapshot } from '../shared/catalog/snapshots.js';
import { formatGroup, formatTime } from '../shared/format/snapshot-name.js';
import { handlerOf, NOTHING_TO_DO, openRepository, setting } from './invocation.js';

const HOUR = 60 * 60 * 1000;

/** When each group last had a complete snapshot, or else when it first tried. */
function lastBackups(snapshots: readonly ListedSnapshot[]): Map<string, number> {
  const [complete, tried] = [new Map<string, number>(), new Map<string, number>()];
  for (const snapshot of snapshots) {
    const group = formatGroup(snapshot);
    tried.set(group, Math.min(tried.get(group) ?? Infinity, snapshot.uploaded));
    // Otherwise one wrong clock would keep the alarm quiet for years.
    if (!snapshot.confirmed || isFutureDated(snapshot)) continue;
    complete.set(group, Math.max(complete.get(group) ?? 0, snapshot.time));
  }
  return new Map([...tried, ...complete]);
}

/** Counts the groups that have no recent backup. Takes nothing from its event. */
export const watch = handlerOf('watch', async (_, invocation) => {
  const { logger, metrics } = invocation;
  const repository = await openRepository(invocation);
  if (!repository) return { message: NOTHING_TO_DO };
  const limit = Number(setting('LARDER_STALE_SECONDS')) * 1000;
  const groups = lastBackups((await listSnapshots(repository.store)).snapshots);
  for (const retired of process.env.LARDER_RETIRED_GROUPS?.split(',') ?? []) groups.delete(retired);

  const now = Date.now();
  let [stale, oldest] = [0, 0];
  for (const [group, time] of groups) {
    oldest = Math.max(oldest, now - time);
    if (now - time <= limit) continue;
    stale++;
    logger.warn(`${group} has had no complete backup since ${formatTime(time)}`, { group });
  }
  metrics.addMetric('StaleGroups', 'Count', stale);
  metrics.addMetric('OldestBackupHours', 'None', oldest / HOUR);
  return { groups: groups.size, stale };
});
