import * as v from 'valibot';
import { firstUploadOf, readCensus } from '../../catalog/census.js';
import { listDamage } from '../../catalog/damage.js';
import { type ListedSnapshot, listMarks, listSnapshots } from '../../catalog/snapshots.js';
import { LarderError, UsageError } from '../../errors.js';
import { formatGroup, formatTime, snapshotPrefix } from '../../format/snapshot-name.js';
import { groupName, namespaceName } from '../../retention/policy.js';
import { hasRule, keepsAnything } from '../../retention/rules.js';
import {
  BATCH_BYTES,
  batchCursor,
  batchShard,
  type BatchShard,
  cutBatches,
  dealBatches,
  readResults,
  workBatches,
} from '../batches.js';
import { storeTime } from '../clock.js';
import { addFindings, findingsSchema, noFindings } from '../findings.js';
import type { Job, JobContext } from '../job.js';
import type { PruneCounters } from '../counters.js';
import { noteIfNotApplied } from './applied.js';
import { clearLeftovers } from './leftovers.js';
import { pruneOptions, type PruneOptions } from './options.js';
import { EXEMPT_ADVICE, readRules } from './rules.js';
import { prunedSnapshot, type PrunedSnapshot, pruneSeries } from './series.js';
import { callRoll } from '../../catalog/losses.js';
import { giveUpLosses, isPretending, reportLosses } from '../losses.js';

const STAGE = 'prune';
/** Removing a snapshot takes some eight requests; count it so that a batch has about 1,000. */
const SNAPSHOT_COST = BATCH_BYTES / 1000;

const place = v.object({ namespace: namespaceName, group: groupName });
const result = v.object({ findings: findingsSchema, snapshots: v.array(prunedSnapshot) });

function groupBy<T>(items: readonly T[], keyOf: (item: T) => string): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) if (!groups.get(keyOf(item))?.push(item)) groups.set(keyOf(item), [item]);
  return [...groups.values()];
}

function matches({ prefix }: PruneOptions, { group, time }: ListedSnapshot): boolean {
  return `${group}/${formatTime(time)}`.startsWith(prefix);
}

/** Decides afresh, so that a step delivered late obeys today's policy and today's snapshots. */
async function pruneGroups(
  context: JobContext,
  options: PruneOptions,
  groups: readonly v.InferOutput<typeof place>[],
): Promise<v.InferOutput<typeof result>> {
  const { store } = context;
  const findings = noFindings();
  const rows: PrunedSnapshot[][] = [];
  const now = await storeTime(context, STAGE, options.force);
  const rules = await readRules(context, options);
  const marks = {
    protected: await listMarks(store, 'protected'),
    doomed: await listMarks(store, 'doomed'),
    damaged: (await listDamage(context)).snapshots,
  };
  const census = await readCensus(store);
  for (const group of groups) {
    const listing = await listSnapshots(store, snapshotPrefix(group.namespace, group.group));
    const snapshots = listing.snapshots.map((it) => ({ ...it, uploaded: firstUploadOf(it, census) }));
    for (const series of groupBy(
      snapshots.filter((it) => matches(options, it)),
      (it) => it.series,
    )) {
      const terms = { ...options, rules: rules.of(series[0]) ?? { all: true }, now, marks };
      rows.push(await pruneSeries(context, series, terms, findings));
    }
  }
  return { findings, snapshots: rows.flat() };
}

export const pruneJob: Job<PruneOptions, PrunedSnapshot[], BatchShard, number, never> = {
  name: 'prune',
  schemas: { options: pruneOptions, shard: batchShard, cursor: batchCursor, planCursor: v.never() },

  async plan(context, options) {
    const { namespace, group, scheduled } = options;
    const findings = noFindings({ snapshotsKept: 0, snapshotsRemoved: 0 } satisfies PruneCounters);
    const rules = await readRules(context, options);
    if (options.acceptLoss && options.force) await giveUpLosses(context, findings);
    const roll = await callRoll(context);
    // The rules would count only what is left, and so remove what they are meant to keep.
    if (!isPretending(options) && reportLosses(roll, findings))
      return { shards: await dealBatches(context, STAGE, [], findings) };
    const snapshots = roll.snapshots.filter(({ key }) => key.startsWith(snapshotPrefix(namespace, group)));
    const inReach = snapshots.filter((it) => it.namespace === namespace || !hasRule(options.rules));
    const groups = groupBy(
      inReach.filter((it) => matches(options, it)),
      formatGroup,
    );
    if (!rules.of({ namespace, group }) && !groups.some((members) => members.some((it) => rules.of(it)))) {
      const advice = 'Store one with "larder retention --keep-daily 7", or the like';
      if (!scheduled)
        throw new UsageError(`There is no rule to prune by. ${advice}, or give such flags to prune.`);
      findings.problems.push(`There is no retention policy, so every complete snapshot is kept. ${advice}.`);
    }
    if (hasRule(options.rules) && !keepsAnything(options.rules)) {
      findings.problems.push(
        'Rules of 0 keep nothing, rather than everything: only the newest snapshot of each series stays. To keep more, give a rule such as --keep-last 7.',
      );
    }
    if (group && snapshots.length === 0 && !scheduled) {
      throw new LarderError(
        `There is no snapshot in ${formatGroup({ namespace, group })}. See "larder list".`,
      );
    }
    if (inReach.length < snapshots.length) {
      findings.problems.push('Snapshots in other namespaces were left alone. Name one with --ns.');
    }
    if (groups.flat().some((it) => rules.isExempt(it))) findings.problems.push(EXEMPT_ADVICE);
    const weightOf = (members: ListedSnapshot[]): number =>
      members.reduce((sum, it) => sum + it.size + SNAPSHOT_COST, 0);
    const batches = cutBatches(groups, weightOf).map((batch) =>
      batch.map(([first]) => v.parse(place, first)),
    );
    return { shards: await dealBatches(context, STAGE, batches, findings) };
  },

  step: (context, options, shard, cursor) =>
    workBatches(context, shard, cursor, v.array(place), (groups) => pruneGroups(context, options, groups)),

  async finish(context, options) {
    const { force } = options;
    const findings = noFindings();
    const rows: PrunedSnapshot[][] = [];
    const planned = await readResults(context, STAGE, { summary: findingsSchema, result }, (part) => {
      addFindings(findings, part.findings);
      rows.push(part.snapshots);
    });
    addFindings(planned, findings);
    if (force) await clearLeftovers(context, await storeTime(context, STAGE, force));
    if (force) await noteIfNotApplied(context.store, context.run, options);
    const details = rows.flat().sort((a, b) => (a.group === b.group ? 0 : a.group < b.group ? -1 : 1));
    return { ...planned, dryRun: !force, details };
  },
};
