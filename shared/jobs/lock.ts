// Renews Object Lock. A bucket's default retention runs out while snapshots still share an old bundle, so each
// object is locked again for as long as it is there. Prune and vacuum hide what is spent behind a delete marker,
// and then its lock runs out.
import * as v from 'valibot';
import { LOCKED } from '../access/jobs.js';
import { BUNDLES } from '../access/roles.js';
import { chooseSliceBits, foldersOf, type Slice, sliceSchema, slicesOf, WHOLE } from '../catalog/slices.js';
import { DAMAGE_PREFIX } from '../format/damage.js';
import { LarderError, NotFoundError, UsageError } from '../errors.js';
import { count, instant } from '../format/record.js';
import { mapParallel } from '../parallel.js';
import { DAY } from '../retention/margins.js';
import type { Store } from '../store/store.js';
import { LOCK_MODES, type ObjectLock, type Versions } from '../store/versions.js';
import { formatCount } from '../units.js';
import {
  batchCursor,
  type BatchShard,
  batchShard,
  cutBatches,
  dealBatches,
  readResults,
  unlessLate,
  workBatches,
} from './batches.js';
import { type Job, type JobContext, MAX_SHARDS, type Plan } from './job.js';
import { dealSlicePlans, plannedBits, PLANS, slicePlanStep, sliceShards, stageOf } from './slice-plans.js';
import type { LockCounters } from './counters.js';

/** S3's own limit. */
export const MAX_LOCK_DAYS = 36_500;
const NAMES_SHOWN = 3;
/** The last round of a run in slices, so that the finish reads one result for each. */
const SUM = 'sum';

const optionsSchema = v.strictObject({
  days: v.pipe(count, v.minValue(1), v.maxValue(MAX_LOCK_DAYS)),
  mode: v.optional(v.picklist(LOCK_MODES), 'GOVERNANCE'),
  dryRun: v.optional(v.boolean(), false),
});
export type LockOptions = v.InferOutput<typeof optionsSchema>;
const batchSchema = v.object({ until: instant, keys: v.array(v.string()) });
const resultSchema = v.object({
  objects: count,
  extended: v.optional(count, 0),
  /** A sum names only the first few, and counts the rest as `unnamed`. */
  weaker: v.optional(v.array(v.string()), []),
  unnamed: v.optional(count, 0),
});
type Result = v.InferOutput<typeof resultSchema>;
const planCursor = v.union([count, v.literal(SUM)]);
type PlanCursor = v.InferOutput<typeof planCursor>;

interface Extension {
  key: string;
  isExtended: boolean;
  isWeaker: boolean;
}

export function requireVersions({ url, versions }: Store): Versions {
  if (versions) return versions;
  throw new UsageError(`${url} is a directory, and only a bucket has Object Lock. "larder sync" it to one.`);
}

/** Never shortens a lock or weakens its mode, whatever the server would allow. */
async function extend(
  context: JobContext,
  key: string,
  asked: ObjectLock,
  dryRun: boolean,
): Promise<Extension> {
  const versions = requireVersions(context.store);
  const found = await versions.readLock(key);
  const held = found && found.until > context.now() ? found : undefined;
  const until = Math.max(asked.until, held?.until ?? 0);
  const isExtended = until !== held?.until;
  const isWeaker = held?.mode === 'GOVERNANCE' && asked.mode === 'COMPLIANCE';
  if (dryRun) return { key, isExtended, isWeaker };
  if (isWeaker) {
    try {
      await versions.writeLock(key, { mode: asked.mode, until });
      return { key, isExtended, isWeaker: false };
    } catch (error) {
      // Most servers refuse to change the mode of a lock that is in force.
      if (!(error instanceof LarderError)) throw error;
    }
  }
  if (isExtended) await versions.writeLock(key, { mode: held?.mode ?? asked.mode, until });
  return { key, isExtended, isWeaker };
}

function describeWeaker({ weaker, unnamed }: Result, dryRun: boolean): string[] {
  if (weaker.length === 0) return [];
  return [
    `${formatCount(weaker.length + unnamed, 'object')} ${dryRun ? 'may stay' : 'stayed'} in governance mode, which is weaker than compliance. Changing a lock in force takes the right to bypass it: use "mc retention set --bypass --recursive".`,
    ...weaker.map((key) => `In governance mode: ${JSON.stringify(key)}`),
  ];
}

/** The first slice also has whatever is no bundle. */
function patternsOf(slice: Slice): string[] {
  if (slice.bits === 0) return LOCKED;
  const others = slice.index === 0 ? [...LOCKED.filter((key) => key !== BUNDLES), `${DAMAGE_PREFIX}*`] : [];
  return [...foldersOf(slice).map((prefix) => `${prefix}*`), ...others];
}

async function planSlice(context: JobContext, days: number, slice: Slice): Promise<BatchShard[]> {
  const { store } = context;
  const found = await mapParallel(patternsOf(slice), 4, async (key) =>
    key.endsWith('*') ? store.list(key.slice(0, -1)) : ((await store.head(key)) ?? []),
  );
  const until = Math.floor(context.now() / 1000) * 1000 + days * DAY;
  const keys = found.flat().map(({ key }) => key);
  const batches = cutBatches(keys, () => 0).map((keys) => ({ until, keys }));
  return dealBatches(context, stageOf(slice), batches, {}, slice.bits === 0 ? MAX_SHARDS : 1);
}

async function planAfter(context: JobContext, cursor: PlanCursor): Promise<Plan<BatchShard, PlanCursor>> {
  if (cursor !== SUM) {
    const { shards, next } = await sliceShards(context, cursor);
    return { shards, cursor: next ?? SUM };
  }
  const bits = await plannedBits(context);
  return { shards: bits === 0 ? [] : await dealBatches(context, SUM, slicesOf(bits)) };
}

async function sumUp(context: JobContext, stage: string): Promise<Result> {
  const sum: Result = { objects: 0, extended: 0, weaker: [], unnamed: 0 };
  await readResults(context, stage, { summary: v.unknown(), result: resultSchema }, (result) => {
    sum.objects += result.objects;
    sum.extended += result.extended;
    sum.weaker = [...sum.weaker, ...result.weaker].sort();
    sum.unnamed += result.unnamed + sum.weaker.splice(NAMES_SHOWN).length;
  });
  return sum;
}

export const lockJob: Job<LockOptions, undefined, BatchShard, number, PlanCursor> = {
  name: 'lock',
  schemas: { options: optionsSchema, shard: batchShard, cursor: batchCursor, planCursor },

  async plan(context, { days }, cursor) {
    requireVersions(context.store);
    if (cursor !== undefined) return unlessLate(planAfter(context, cursor));
    const bits = context.sliceBits ?? (await chooseSliceBits(context.store));
    // Fewer bits than a digit has would list some objects twice.
    if (bits < 4) return { shards: await planSlice(context, days, WHOLE) };
    return { shards: await dealSlicePlans(context, bits), cursor: 0 };
  },

  step(context, { days, mode, dryRun }, shard, cursor) {
    if (shard.stage === PLANS)
      return slicePlanStep(context, shard, cursor, (slice) => planSlice(context, days, slice));
    if (shard.stage === SUM)
      return workBatches(context, shard, cursor, sliceSchema, (slice) => sumUp(context, stageOf(slice)));
    return workBatches(context, shard, cursor, batchSchema, async ({ until, keys }) => {
      const outcomes = await mapParallel(keys, 16, (key) =>
        extend(context, key, { mode, until }, dryRun).catch((error) => {
          if (error instanceof NotFoundError) return [];
          throw error;
        }),
      );
      const present = outcomes.flat();
      return {
        objects: present.length,
        extended: present.filter(({ isExtended }) => isExtended).length,
        weaker: present.filter(({ isWeaker }) => isWeaker).map(({ key }) => key),
      };
    });
  },

  async finish(context, { days, dryRun }) {
    const sum = await sumUp(context, (await plannedBits(context)) > 0 ? SUM : stageOf(WHOLE));
    const counters: LockCounters = {
      days,
      objects: sum.objects,
      objectsExtended: sum.extended,
      objectsWeaker: sum.weaker.length + sum.unnamed,
    };
    return {
      status: 'ok',
      dryRun,
      figures: counters,
      problems: describeWeaker(sum, dryRun),
      details: undefined,
    };
  },
};
