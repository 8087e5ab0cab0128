// The usual shape of a job: the plan cuts the work into batches and deals them to shards, a step works through
// its shard's batches and records each one's result, and the finish adds the results up.
import * as v from 'valibot';
import { LarderError } from '../errors.js';
import { count } from '../format/record.js';
import { mapParallel } from '../parallel.js';
import { type JobContext, MAX_SHARDS, type Step } from './job.js';
import { runId } from './state.js';

/** What one batch should transfer, and how many objects it should touch, at most. */
export const BATCH_BYTES = 256 * 1024 * 1024;
export const BATCH_OBJECTS = 256;

/** `plan` is new for each call of a job's `plan`, so that a repeated call cannot change a shard under way. */
export const batchShard = v.strictObject({ plan: runId, index: count });
export type BatchShard = v.InferOutput<typeof batchShard>;
/** The number of the shard's next batch. */
export const batchCursor = count;

/** Cuts items into batches, in order. */
export function cutBatches<Item>(items: readonly Item[], bytesOf: (item: Item) => number): Item[][] {
  const batches: Item[][] = [];
  let bytes = Infinity;
  for (const item of items) {
    if (bytes >= BATCH_BYTES || batches.at(-1)!.length === BATCH_OBJECTS) {
      batches.push([]);
      bytes = 0;
    }
    batches.at(-1)!.push(item);
    bytes += bytesOf(item);
  }
  return batches;
}

export async function dealBatches(
  { state }: JobContext,
  plan: string,
  batches: readonly unknown[],
): Promise<BatchShard[]> {
  const shards = Array.from({ length: Math.min(MAX_SHARDS, batches.length) }, (_, index) => ({
    plan,
    index,
  }));
  await mapParallel(shards, 8, ({ index }) =>
    state.put(`batches/${plan}/${index}`, {
      batches: batches.filter((_, at) => at % shards.length === index),
    }),
  );
  return shards;
}

/** Does each batch that has no result yet, until the deadline. */
export async function workBatches<Batch>(
  context: JobContext,
  { plan, index }: BatchShard,
  cursor: number | undefined,
  schema: v.GenericSchema<unknown, Batch>,
  work: (batch: Batch) => Promise<object>,
): Promise<Step<number>> {
  const { state } = context;
  const shard = await state.get(`batches/${plan}/${index}`, v.object({ batches: v.array(schema) }));
  for (let at = cursor ?? 0; shard && at < shard.batches.length; at++) {
    const name = `results/${plan}/${index}-${at}`;
    if (!(await state.get(name, v.unknown()))) await state.put(name, await work(shard.batches[at]));
    if (context.now() >= context.deadline) return { done: false, cursor: at + 1 };
  }
  return { done: true };
}

/** Visits the result of each batch of a plan. Throws if fewer than `expected` are done. */
export async function readResults<Result>(
  { state }: JobContext,
  plan: string,
  expected: number,
  schema: v.GenericSchema<unknown, Result>,
  visit: (result: Result) => void,
): Promise<void> {
  let found = 0;
  await mapParallel(await state.names(`results/${plan}/`), 16, async (name) => {
    const result = await state.get(name, schema);
    if (result === undefined) return;
    found++;
    visit(result);
  });
  if (found < expected) throw unfinished();
}

/** For a step that needs what an earlier one should have left. */
export function unfinished(): LarderError {
  return new LarderError(
    'Part of this run was never done, or its records under jobs/ are gone. Start a new run.',
  );
}
