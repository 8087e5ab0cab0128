// Which bundles of a slice to read, and how much of each.
import * as v from 'valibot';
import { listBundles, type ListedBundle } from '../../catalog/bundles.js';
import type { Slice } from '../../catalog/slices.js';
import { type BatchShard, cutBatches, dealBatches, readResults } from '../batches.js';
import { type JobContext, MAX_SHARDS } from '../job.js';
import { refOf } from '../moving.js';
import { stageOf } from '../slice-plans.js';
import { inspectIndexed } from './indexed.js';
import { inspected, type Inspection } from './inspect.js';
import { budgetInBytes, chooseTurn, readLedger } from './ledger.js';
import { chooseMendingTurn } from './mend.js';
import type { VerifyOptions } from './options.js';
import type { InspectionTotals } from './totals.js';

/** Reading from any other class is billed, or moves the object back to a dear tier. */
const FREE_TO_READ = new Set(['STANDARD', 'REDUCED_REDUNDANCY']);
/** Daily runs then read everything in 34 days. */
const SAMPLE = '3%';

const summary = v.object({
  /** The damage records, and what the index vouched for. */
  recorded: v.array(v.string()),
  known: inspected,
});

function isCold({ kind, storageClass }: ListedBundle): boolean {
  return kind === 'data' && Boolean(storageClass) && !FREE_TO_READ.has(storageClass!);
}

export async function planSlice(
  context: JobContext,
  { full, budget, sample, indexed, mend, force }: VerifyOptions,
  slice: Slice,
): Promise<BatchShard[]> {
  const ledger = await readLedger(context.store, slice);
  const listing = await listBundles(context.store, slice);
  const recorded = listing.damage.addRemembered(context);
  const bundles = [...listing.bundles.values()];
  // Only a person's own request reads a cold bundle that nothing is known to be wrong with.
  const readable = full || (budget !== undefined && !indexed) ? bundles : bundles.filter((it) => !isCold(it));
  const share = typeof budget === 'number' ? Math.ceil(budget / 2 ** slice.bits) : budget;
  const allowance =
    share === undefined ? (full ? Infinity : undefined) : budgetInBytes(share, readable, ledger);
  const turn =
    mend || force
      ? chooseMendingTurn(
          { ...listing, bundles: new Map(readable.map((it) => [it.id, it])) },
          context.config,
          ledger,
          allowance,
        )
      : chooseTurn(readable, ledger, allowance ?? 0);
  if (sample && allowance === undefined)
    for (const id of chooseTurn(readable, ledger, budgetInBytes(SAMPLE, readable, ledger))) turn.add(id);
  const tasks = bundles.map((bundle): Inspection => {
    const { damaged = false, rescued = false, verified = Infinity } = ledger.get(bundle.id) ?? {};
    // The index cannot show that a bundle was replaced by one of the same size, but its date does.
    const isReplaced = indexed && bundle.modified > verified && !isCold(bundle);
    return {
      bundle: refOf(bundle),
      spareSize: bundle.spareSize,
      whole: damaged || isReplaced || recorded.bundles.has(bundle.id) || turn.has(bundle.id),
      condemned: listing.condemned.has(bundle.id),
      rescued,
    };
  });
  const spared = bundles.filter(
    (it, at) => it.kind === 'data' && (indexed || isCold(it)) && !tasks[at].whole,
  );
  const known = await inspectIndexed(context.store, listing, spared);
  const seen = new Set(known.seen);
  const batches = [true, false].flatMap((whole) =>
    cutBatches(
      tasks.filter((task) => task.whole === whole && !seen.has(task.bundle.id)),
      ({ bundle }) => (whole ? bundle.size : 0),
    ),
  );
  const facts = { recorded: [...recorded.all.keys()], known };
  return dealBatches(context, stageOf(slice), batches, facts, slice.bits === 0 ? MAX_SHARDS : 1);
}

/** Adds all that a slice's plan and shards found. */
export async function addSlice(context: JobContext, slice: Slice, totals: InspectionTotals): Promise<void> {
  const schemas = { summary, result: inspected };
  const planned = await readResults(context, stageOf(slice), schemas, (result) => totals.add(result));
  totals.add({ ...planned.known, recorded: planned.recorded });
}
