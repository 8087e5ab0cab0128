// Which of a slice's bundles each segment of the index holds, and which are in none.
import * as v from 'valibot';
import { listBundles } from '../catalog/bundles.js';
import { isObjectFault, orFault } from '../catalog/headers.js';
import { readDirectory, type Segment } from '../catalog/index-segments.js';
import { rowsOfSlice, type Slice } from '../catalog/slices.js';
import { DamageError } from '../errors.js';
import { sumOf } from '../format/bytes.js';
import { count } from '../format/record.js';
import { mapParallel } from '../parallel.js';
import type { Store } from '../store/store.js';
import { bundleRef, refOf } from './moving.js';

export const coverSchema = v.object({
  bundles: count,
  fresh: v.array(v.object({ ...bundleRef.entries, modified: v.number() })),
  segments: v.array(
    v.object({
      entries: count,
      /** Of bundles that are there, and in no earlier segment. `members` names them, if asked to. */
      live: count,
      members: v.array(bundleRef),
      /** It has gone, or is from a newer larder. */
      isUntouchable: v.boolean(),
    }),
  ),
});
export type Cover = v.InferOutput<typeof coverSchema>;

/** `named` has the numbers of the segments whose members are wanted. */
export async function measureCover(
  store: Store,
  slice: Slice,
  segments: readonly Segment[],
  named: ReadonlySet<number>,
): Promise<Cover> {
  const { bundles } = await listBundles(store, slice);
  const directories = await mapParallel(segments, 8, async (segment) => {
    const entries = await orFault(readDirectory(store, segment, rowsOfSlice(slice)));
    return isObjectFault(entries) ? entries : entries.map(({ id }) => id);
  });
  const uncovered = new Map(bundles);
  const parts = directories.map((directory, at) => {
    const ids = isObjectFault(directory) ? [] : directory;
    const live = ids.filter((id) => uncovered.delete(id));
    return {
      entries: ids.length,
      live: live.length,
      members: named.has(at) ? live.map((id) => refOf(bundles.get(id)!)) : [],
      isUntouchable: isObjectFault(directory) && !(directory instanceof DamageError),
    };
  });
  const fresh = [...uncovered.values()].map((bundle) => ({ ...refOf(bundle), modified: bundle.modified }));
  return { bundles: bundles.size, fresh, segments: parts };
}

export function sumCovers(covers: readonly Cover[]): Cover {
  return {
    bundles: sumOf(covers, ({ bundles }) => bundles),
    fresh: covers.flatMap(({ fresh }) => fresh),
    segments: covers[0].segments.map((_, at) => {
      const parts = covers.map(({ segments }) => segments[at]);
      return {
        entries: sumOf(parts, ({ entries }) => entries),
        live: sumOf(parts, ({ live }) => live),
        members: parts.flatMap(({ members }) => members),
        isUntouchable: parts.some(({ isUntouchable }) => isUntouchable),
      };
    }),
  };
}
