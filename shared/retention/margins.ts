// Every span of time that maintenance waits. None is needed for safety on a store that lists truthfully.
export const HOUR = 60 * 60 * 1000;
export const DAY = 24 * HOUR;

export const MARGINS = {
  /** Before a new bundle is condemned, before a condemned one is deleted, and before a checkpoint is pruned. */
  grace: DAY,
  /** The least grace on a mount that caches listings. */
  cachedMountGrace: HOUR,
  /** How long a notice or a `doomed` mark outlives its object, so that a late retry cannot revive it unnoticed. */
  tombstone: 30 * DAY,
  /** A snapshot uploaded this long after its time never displaces one uploaded on time. */
  lateUpload: 7 * DAY,
  /** Scheduled prune keeps what was uploaded this recently. */
  recentUpload: 7 * DAY,
  /** A store with no upload for this long may instead have had its clock leap ahead. */
  clockLeap: 180 * DAY,
} as const;

/** Whether `wait` has passed. Zero always has, though S3 rounds its times to the second. */
export function hasPassed(wait: number, since: number, now: number): boolean {
  return wait === 0 || now - since >= wait;
}
