import * as v from 'valibot';
import { renewReadme } from '../catalog/readme.js';
import { isObjectFault, orFault, readHeader, takeIndexedHeaders } from '../catalog/headers.js';
import { listSegments, type Segment } from '../catalog/index-segments.js';
import { chooseSliceBits, sliceBits, sliceSchema, slicesOf, WHOLE } from '../catalog/slices.js';
import { NotFoundError } from '../errors.js';
import type { BundleHeader } from '../format/bundle.js';
import { noticeKey } from '../format/marker.js';
import { encodeSegment, isSegmentKey } from '../format/index-segment.js';
import { count } from '../format/record.js';
import { mapParallel } from '../parallel.js';
import type { Store } from '../store/store.js';
import {
  batchCursor,
  batchShard,
  type BatchShard,
  dealBatches,
  readResults,
  readSummary,
  unlessLate,
  workBatches,
} from './batches.js';
import { addCounters, addFault, addFindings, type Findings, findingsSchema, noFindings } from './findings.js';
import { type Cover, coverSchema, measureCover, sumCovers } from './index-cover.js';
import type { Job, JobContext, Plan } from './job.js';
import { bundleRef, type BundleRef, refOf, spareReaderFor } from './moving.js';
import type { ReindexCounters } from './counters.js';

const STAGE = 'reindex';
/** A reader holds a segment in memory. */
const SEGMENT_SIZE = 32 * 1024 * 1024;
/** Smaller segments are merged, and rewritten for any change. Larger ones wait until a tenth is stale. */
const SMALL_SEGMENT = SEGMENT_SIZE / 4;
/** A new bundle's header costs a request, so few go in one batch: just enough that a usual segment is not small. */
const FRESH_PER_SEGMENT = 600;
const LANES = 32;

const reindexOptions = v.strictObject({
  /** Rewrite every segment, which checks every copy in it. */
  full: v.optional(v.boolean(), false),
});
export type ReindexOptions = v.InferOutput<typeof reindexOptions>;

const segmentSchema = v.object({ key: v.pipe(v.string(), v.check(isSegmentKey)), size: count });
const roundSchema = v.picklist(['count', 'members']);
type Round = v.InferOutput<typeof roundSchema>;
const progressSchema = v.object({
  bits: sliceBits,
  segments: v.array(segmentSchema),
  chosen: v.array(count),
  findings: findingsSchema,
});
type Progress = v.InferOutput<typeof progressSchema>;

/** Write the headers of `bundles` anew, then delete the segments they were in. */
const rebuild = v.object({
  replaced: v.array(segmentSchema),
  bundles: v.array(bundleRef),
});
type Rebuild = v.InferOutput<typeof rebuild>;

interface Piece {
  segment?: Segment;
  bundles: BundleRef[];
  size: number;
}

/** The segments to rewrite, by their numbers. */
function chooseSegments(
  segments: readonly Segment[],
  cover: Cover,
  full: boolean,
  findings: Findings,
): number[] {
  const stale: number[] = [];
  const small: number[] = [];
  for (const [at, { entries, live, isUntouchable }] of cover.segments.entries()) {
    if (isUntouchable) continue;
    const gone = entries - live;
    const isSmall = segments[at].size < SMALL_SEGMENT;
    if (full || gone * 10 >= entries || (isSmall && gone > 0)) {
      stale.push(at);
      addCounters(findings, { bundlesDropped: gone });
    } else if (isSmall) small.push(at);
  }
  addCounters(findings, { bundles: cover.bundles, bundlesAdded: cover.fresh.length });
  return stale.length + cover.fresh.length > 0 || small.length > 1 ? [...small, ...stale] : [];
}

async function dealRebuilds(
  context: JobContext,
  cover: Cover,
  { segments, chosen, findings }: Omit<Progress, 'bits'>,
): Promise<Plan<BatchShard, never>> {
  const old = chosen.map((at) => ({
    segment: segments[at],
    bundles: cover.segments[at].members,
    size: segments[at].size,
  }));
  // By age, so that a machine that has fallen behind finds what it lacks in one place.
  const fresh = cover.fresh
    .sort((a, b) => a.modified - b.modified)
    .map((bundle) => ({ bundles: [bundle], size: SEGMENT_SIZE / FRESH_PER_SEGMENT }));
  return { shards: await dealBatches(context, STAGE, intoRebuilds([...old, ...fresh]), findings) };
}

/** A large repository takes two rounds of slices: one to choose the segments, and one to learn their bundles. */
async function planAfter(context: JobContext, full: boolean, round: Round): Promise<Plan<BatchShard, Round>> {
  const parts: Cover[] = [];
  const schemas = { summary: progressSchema, result: coverSchema };
  const progress = await readResults(context, round, schemas, (part) => parts.push(part));
  const cover = sumCovers(parts);
  if (round === 'count') progress.chosen = chooseSegments(progress.segments, cover, full, progress.findings);
  if (round === 'members' || progress.chosen.length === 0) return dealRebuilds(context, cover, progress);
  return {
    shards: await dealBatches(context, 'members', slicesOf(progress.bits), progress),
    cursor: 'members',
  };
}

function intoRebuilds(pieces: readonly Piece[]): Rebuild[] {
  const rebuilds: Rebuild[] = [];
  let size = Infinity;
  for (const piece of pieces) {
    if (size + piece.size > SEGMENT_SIZE) {
      rebuilds.push({ replaced: [], bundles: [] });
      size = 0;
    }
    size += piece.size;
    if (piece.segment) rebuilds.at(-1)!.replaced.push(piece.segment);
    for (const bundle of piece.bundles) rebuilds.at(-1)!.bundles.push(refOf(bundle));
  }
  return rebuilds;
}

async function* headersOf(
  store: Store,
  { replaced, bundles }: Rebuild,
  findings: Findings,
): AsyncGenerator<BundleHeader> {
  const wanted = new Map(bundles.map((bundle) => [bundle.id, bundle]));
  const spares = spareReaderFor(store, findings);
  yield* takeIndexedHeaders(store, replaced, wanted);
  for (const rest = [...wanted.values()]; rest.length > 0;) {
    const some = rest.splice(0, LANES);
    const headers = await mapParallel(some, LANES, async (bundle) => {
      const own = await orFault(readHeader(store, bundle));
      return (isObjectFault(own) && (await spares.headerAfter(bundle, own))) || own;
    });
    for (const [at, header] of headers.entries()) {
      if (!isObjectFault(header)) yield header;
      else if (!(header instanceof NotFoundError) && !(await store.head(noticeKey(some[at].id))))
        addFault(findings, header);
    }
  }
}

async function rebuildSegments(store: Store, batch: Rebuild): Promise<Findings> {
  const findings = noFindings();
  let headers: BundleHeader[] = [];
  let size = 0;
  const flush = async (): Promise<void> => {
    // By id, so that a slice finds its tables in one range.
    const { key, bytes } = encodeSegment(headers.sort((a, b) => (a.table.id < b.table.id ? -1 : 1)));
    [headers, size] = [[], 0];
    await store.put(key, bytes);
    addCounters(findings, { segmentsWritten: 1, bytesUploaded: bytes.length });
  };
  for await (const header of headersOf(store, batch, findings)) {
    headers.push(header);
    if ((size += header.bytes.length) >= SEGMENT_SIZE) await flush();
  }
  if (headers.length > 0) await flush();
  if (batch.replaced.length > 0) await store.delete(batch.replaced.map(({ key }) => key));
  addCounters(findings, { segmentsDeleted: batch.replaced.length });
  return findings;
}

/** Writes and deletes only under `index/`, which nothing depends on. */
export const reindexJob: Job<ReindexOptions, undefined, BatchShard, number, Round> = {
  name: 'reindex',
  schemas: { options: reindexOptions, shard: batchShard, cursor: batchCursor, planCursor: roundSchema },

  async plan(context, { full }, round) {
    if (round) return unlessLate(planAfter(context, full, round));
    const zeros: ReindexCounters = {
      bundles: 0,
      bundlesAdded: 0,
      bundlesDropped: 0,
      segmentsWritten: 0,
      segmentsDeleted: 0,
      bytesUploaded: 0,
    };
    const findings = noFindings(zeros);
    const segments = await listSegments(context.store);
    const bits = context.sliceBits ?? (await chooseSliceBits(context.store));
    if (bits > 0) {
      const progress = { bits, segments, chosen: [], findings };
      return { shards: await dealBatches(context, 'count', slicesOf(bits), progress), cursor: 'count' };
    }
    const cover = await measureCover(context.store, WHOLE, segments, new Set(segments.keys()));
    return dealRebuilds(context, cover, {
      segments,
      chosen: chooseSegments(segments, cover, full, findings),
      findings,
    });
  },

  async step(context, _, shard, cursor) {
    if (shard.stage === STAGE)
      return workBatches(context, shard, cursor, rebuild, (batch) => rebuildSegments(context.store, batch));
    const progress = await readSummary(context, shard, progressSchema);
    if (!progress) return { done: true };
    return workBatches(context, shard, cursor, sliceSchema, (slice) =>
      measureCover(context.store, slice, progress.segments, new Set(progress.chosen)),
    );
  },

  async finish(context) {
    const done = noFindings();
    const schemas = { summary: findingsSchema, result: findingsSchema };
    const findings = await readResults(context, STAGE, schemas, (result) => addFindings(done, result));
    addFindings(findings, done);
    await renewReadme(context.store);
    return { ...findings, dryRun: false, details: undefined };
  },
};
