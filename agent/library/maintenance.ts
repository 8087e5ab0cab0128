// The calls that need no key. Each resolves with a `status` or a `verdict` when it finds damage, and does not throw.
import type * as Maintain from '../operations/maintain/maintain.js';
import type * as Prune from '../operations/maintain/prune.js';
import type * as Status from '../operations/maintain/status.js';
import type * as Sync from '../operations/maintain/sync.js';
import type * as Vacuum from '../operations/maintain/vacuum.js';
import type * as Verify from '../operations/maintain/verify.js';
import { isShare } from '../../shared/units.js';
import { withKeyIfHeld, withoutKey, withSyncSource } from '../operations/open.js';
import { asJson, inNamespace, KEYLESS, type KeylessOptions, splitOptions } from './opening.js';
import {
  amount,
  bytes,
  check,
  checkOptions,
  type Checks,
  count,
  either,
  flag,
  milliseconds,
  oneOf,
  required,
  text,
  texts,
} from './check-options.js';

export interface PruneOptions extends KeylessOptions, Prune.PruneOptions {}
export interface VacuumOptions extends KeylessOptions, Vacuum.VacuumOptions {}
export interface VerifyOptions extends KeylessOptions, Verify.VerifyOptions {}
export interface MaintainOptions extends KeylessOptions, Maintain.MaintainOptions {}
export interface StatusOptions extends KeylessOptions, Status.StatusOptions {}
export interface SyncOptions extends KeylessOptions, Sync.SyncOptions {}

const PRUNE: Checks<PruneOptions> = {
  acceptLoss: flag,
  ...KEYLESS,
  namespace: text,
  group: text,
  prefix: text,
  keepLast: count,
  keepHourly: count,
  keepDaily: count,
  keepWeekly: count,
  keepMonthly: count,
  keepYearly: count,
  keepWithin: milliseconds,
  timezone: text,
  grace: milliseconds,
  force: flag,
};

const VACUUM: Checks<VacuumOptions> = {
  acceptLoss: flag,
  ...KEYLESS,
  force: flag,
  ratio: amount,
  grace: milliseconds,
  maxRewrite: bytes,
  minAge: milliseconds,
};

const VERIFY: Checks<VerifyOptions> = {
  acceptLoss: flag,
  ...KEYLESS,
  full: flag,
  budget: either(bytes, check<`${number}%`>('a share such as "3%"', isShare)),
  force: flag,
};

const MAINTAIN: Checks<MaintainOptions> = {
  ...VACUUM,
  ...VERIFY,
  lockDays: count,
  lockMode: oneOf('governance', 'compliance'),
};

const STATUS: Checks<StatusOptions> = {
  ...KEYLESS,
  namespace: text,
  staleAfter: milliseconds,
  stoppedAfter: milliseconds,
};

const SYNC: Checks<SyncOptions> = {
  ...KEYLESS,
  destination: required(text),
  groups: texts,
  namespaces: texts,
  delete: flag,
  repair: flag,
  create: flag,
  dryRun: flag,
  destEndpoint: text,
  destRegion: text,
  destAwsProfile: text,
  destCaCert: text,
  destFingerprint: text,
};

/** Prunes by the stored retention, then vacuums, reindexes and verifies. Without `force`, a dry run. */
export async function maintain(options?: MaintainOptions): Promise<Maintain.MaintainResult> {
  const [opening, own] = splitOptions(checkOptions('maintain', MAINTAIN, options));
  const { maintain: run } = await import('../operations/maintain/maintain.js');
  return asJson(await withoutKey(opening, (repository) => run(repository, own, opening)));
}

/** Removes the snapshots that no rule keeps. Without `force`, a dry run. */
export async function prune(options?: PruneOptions): Promise<Prune.PruneResult> {
  const [opening, own] = splitOptions(checkOptions('prune', PRUNE, options));
  const { prune: run } = await import('../operations/maintain/prune.js');
  return asJson(
    await withoutKey(opening, (repository) => run(repository, inNamespace(opening, own), opening)),
  );
}

/** Frees the space that no snapshot uses. Without `force`, a dry run. */
export async function vacuum(options?: VacuumOptions): Promise<Vacuum.VacuumResult> {
  const [opening, own] = splitOptions(checkOptions('vacuum', VACUUM, options));
  const { vacuum: run } = await import('../operations/maintain/vacuum.js');
  return asJson(await withoutKey(opening, (repository) => run(repository, own, opening)));
}

/** Proves that the stored data is whole. */
export async function verify(options?: VerifyOptions): Promise<Verify.VerifyResult> {
  const [opening, own] = splitOptions(checkOptions('verify', VERIFY, options));
  const { verify: run } = await import('../operations/maintain/verify.js');
  return asJson(await withoutKey(opening, (repository) => run(repository, own, opening)));
}

/** Whether backups and maintenance are up to date, and what is wrong if not. */
export async function status(options?: StatusOptions): Promise<Status.StatusResult> {
  const [opening, own] = splitOptions(checkOptions('status', STATUS, options));
  const { status: run } = await import('../operations/maintain/status.js');
  return asJson(await withKeyIfHeld(opening, (repository) => run(repository, inNamespace(opening, own))));
}

/** Replicates complete snapshots to `destination`, sending only what it lacks. */
export async function sync(options: SyncOptions): Promise<Sync.SyncResult> {
  const [opening, own] = splitOptions(checkOptions('sync', SYNC, options));
  const { sync: run } = await import('../operations/maintain/sync.js');
  return asJson(await withSyncSource(opening, (source) => run(source, opening, own, opening)));
}
