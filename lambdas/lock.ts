// Renews Object Lock. A bucket's default retention runs out while snapshots still share an old bundle, so each
// object is locked again for as long as it is there. Prune and vacuum hide what is spent behind a delete marker,
// and then its lock runs out.
import { S3 } from '@aws-sdk/client-s3';
import * as v from 'valibot';
import { LOCKED } from '../shared/access/jobs.js';
import { count, instant } from '../shared/format/record.js';
import {
  batchCursor,
  type BatchShard,
  batchShard,
  cutBatches,
  dealBatches,
  readResults,
  workBatches,
} from '../shared/jobs/batches.js';
import type { Job } from '../shared/jobs/job.js';
import { mapParallel } from '../shared/parallel.js';
import { parseS3Url } from '../shared/store/url.js';
import { jobHandler } from './steps.js';

const DAY = 24 * 60 * 60 * 1000;
/** The second is the answer for a delete marker. */
const GONE = /^(NoSuchKey|MethodNotAllowed)$/;

const optionsSchema = v.strictObject({
  days: v.pipe(count, v.minValue(1)),
  mode: v.picklist(['GOVERNANCE', 'COMPLIANCE']),
});
type LockOptions = v.InferOutput<typeof optionsSchema>;
const batchSchema = v.object({ until: instant, keys: v.array(v.string()) });

/** Says whether the object was still there. */
async function extend(
  client: S3,
  object: { Bucket: string; Key: string },
  Mode: LockOptions['mode'],
  until: number,
): Promise<boolean> {
  const RetainUntilDate = new Date(until);
  try {
    await client.putObjectRetention({ ...object, Retention: { Mode, RetainUntilDate } });
  } catch (error) {
    const { name } = error as Error;
    if (GONE.test(name)) return false;
    if (name !== 'AccessDenied') throw error;
    // S3 refuses to shorten a lock or to change its mode. Either way the object can stay as safe as was asked.
    const { Retention: current } = await client.getObjectRetention(object);
    if (Number(current?.RetainUntilDate) >= until) return true;
    await client.putObjectRetention({ ...object, Retention: { Mode: current?.Mode, RetainUntilDate } });
  }
  return true;
}

const lockJob: Job<LockOptions, undefined, BatchShard, number, never> = {
  name: 'lock',
  schemas: { options: optionsSchema, shard: batchShard, cursor: batchCursor, planCursor: v.never() },

  async plan(context, { days }) {
    const found = await mapParallel(LOCKED, 4, async (key) =>
      key.endsWith('*') ? context.store.list(key.slice(0, -1)) : ((await context.store.head(key)) ?? []),
    );
    const until = Math.floor(context.now() / 1000) * 1000 + days * DAY;
    const keys = found.flat().map(({ key }) => key);
    const batches = cutBatches(keys, () => 0).map((keys) => ({ until, keys }));
    return { shards: await dealBatches(context, 'extend', batches) };
  },

  async step(context, { mode }, shard, cursor) {
    const { bucket: Bucket, prefix } = parseS3Url(context.store.url);
    const requestHandler = { connectionTimeout: 10_000, requestTimeout: 30_000, throwOnRequestTimeout: true };
    const client = new S3({ requestHandler, maxAttempts: 6 });
    try {
      return await workBatches(context, shard, cursor, batchSchema, async ({ until, keys }) => {
        const present = await mapParallel(keys, 16, (key) =>
          extend(client, { Bucket, Key: prefix + key }, mode, until),
        );
        return { objects: present.filter(Boolean).length };
      });
    } finally {
      client.destroy();
    }
  },

  async finish(context) {
    let objects = 0;
    const schemas = { summary: v.unknown(), result: v.object({ objects: count }) };
    await readResults(context, 'extend', schemas, (result) => (objects += result.objects));
    return { status: 'ok', dryRun: false, figures: { objects }, problems: [], details: undefined };
  },
};

export const lock = jobHandler(lockJob);
