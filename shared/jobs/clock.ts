import { LarderError } from '../errors.js';
import { wrap } from '../format/envelope.js';
import type { JobContext } from './job.js';
import { JOBS_PREFIX } from './state.js';

/** The time by the store's clock, which stamped every age we compare. A dry run writes nothing, so it guesses. */
export async function storeTime(context: JobContext, job: string, force: boolean): Promise<number> {
  if (!force) return context.now();
  const key = `${JOBS_PREFIX}${job}.clock`;
  await context.store.put(key, wrap('WORK', Buffer.of(0x80)));
  const probe = await context.store.head(key);
  if (probe) return probe.modified;
  throw new LarderError(
    `${context.store.url} does not show an object just written, so deleting there is not safe.`,
  );
}
