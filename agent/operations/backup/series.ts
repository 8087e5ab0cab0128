import { createHmac } from 'node:crypto';
import os from 'node:os';
import { isObjectFault } from '../../../shared/catalog/headers.js';
import { isFutureDated, type ListedSnapshot, readManifest } from '../../../shared/catalog/snapshots.js';
import { lastingKey } from '../../../shared/crypto/key.js';
import { openSummary } from '../../../shared/crypto/manifest-seal.js';
import { NotFoundError, UsageError } from '../../../shared/errors.js';
import type { FrameSet } from '../../../shared/format/frame-set.js';
import {
  formatGroup,
  parseGroup,
  parseNamespace,
  type SnapshotName,
  WHOLE_GROUP,
} from '../../../shared/format/snapshot-name.js';
import type { Summary } from '../../../shared/format/summary.js';
import { fromBytes, fromText } from '../../system/fs/byte-path.js';
import { displayText } from '../../system/fs/display.js';
import type { Repository } from '../../repository/repository.js';
import { identityOf, type Source } from './sources.js';
import { listGroup } from './own-snapshots.js';

const MAX_NAME_LENGTH = 256;
const MAX_UNREADABLE = 3;
const MANY_LONE_SERIES = 5;

export interface Naming {
  /** `type/id`. Default: `host/<hostname>`. */
  group?: string;
  /** Retention counts the snapshots of one name together. Default: a series for each set of sources. */
  series?: string;
  namespace?: string;
  /** Default: now. */
  time?: Date;
}

/** 16 hex digits that stand for these sources without revealing them. */
export function digestOf(repository: Repository, parts: readonly string[]): string {
  return createHmac('sha256', lastingKey(repository.key, 'series'))
    .update(parts.join('\0'), 'latin1')
    .digest('hex')
    .slice(0, 16);
}

function hostGroup(): string {
  const id = os.hostname().replace(/[^\w.-]|^[.-]/g, '_');
  return `host/${id.slice(0, 64) || 'localhost'}`;
}

/** So that `shop-2026-12-01.sql` is the same source as `shop-2026-12-02.sql`. */
export function withoutNumbers(name: string): string {
  return name.replace(/\d+/g, '0');
}

function seriesInGroup(repository: Repository, identities: readonly string[]): string {
  return digestOf(repository, ['group', ...identities.map(withoutNumbers).sort()]);
}

/** The id of the series that `--series NAME` makes, in any group. */
export function namedSeries(repository: Repository, name: string): string {
  if (name.trim() === '' || name.length > MAX_NAME_LENGTH || displayText(name) !== name)
    throw new UsageError(`Name a series with 1 to ${MAX_NAME_LENGTH} printable characters, such as "shop".`);
  return digestOf(repository, ['series', fromText(name.normalize())]);
}

function seriesOf(repository: Repository, sources: readonly Source[], { series, group }: Naming): string {
  if (series !== undefined) return namedSeries(repository, series);
  const identities = sources.map(identityOf);
  return group === undefined
    ? digestOf(repository, identities.sort())
    : seriesInGroup(repository, identities);
}

export function nameSnapshot(
  repository: Repository,
  sources: readonly Source[],
  naming: Naming,
): SnapshotName {
  const time = naming.time?.getTime() ?? Date.now();
  if (!(time >= 0 && new Date(time).getUTCFullYear() <= 9999))
    throw new UsageError('The time must be from 1970 to 9999.');
  return {
    namespace: parseNamespace(naming.namespace ?? ''),
    group: parseGroup(naming.group ?? hostGroup()),
    series: seriesOf(repository, sources, naming),
    time,
  };
}

export interface Previous {
  listed: ListedSnapshot;
  pins: FrameSet;
  summary: Summary;
}

/** It only guides the next backup, so one that cannot be read is passed over for the one before. */
async function lastOf(
  repository: Repository,
  series: readonly ListedSnapshot[],
): Promise<Previous | undefined> {
  for (const listed of series.slice(-MAX_UNREADABLE).reverse()) {
    try {
      const manifest = await readManifest(repository, listed);
      return { listed, pins: manifest.pins, summary: openSummary(repository.key, manifest) };
    } catch (error) {
      if (!isObjectFault(error)) throw error;
      if (!(error instanceof NotFoundError)) repository.warn(error.message);
    }
  }
  return undefined;
}

function countLoneSeries(snapshots: readonly ListedSnapshot[]): number {
  const sizes = new Map<string, number>();
  for (const { series } of snapshots) sizes.set(series, (sizes.get(series) ?? 0) + 1);
  return [...sizes.values()].filter((size) => size === 1).length;
}

/** The name that a backup takes, given what its group holds, and the last snapshot of its series. */
export async function joinSeries(
  repository: Repository,
  plan: Pick<Naming, 'series'> & { name: SnapshotName; notice: (message: string) => void },
): Promise<{ name: SnapshotName; previous?: Previous; snapshots: ListedSnapshot[] }> {
  const { name } = plan;
  const snapshots = await listGroup(repository, name);
  const counted = snapshots.filter((other) => other.confirmed && !isFutureDated(other));
  const members = (series: string): ListedSnapshot[] => counted.filter((other) => other.series === series);
  const own = members(name.series);
  if (own.length > 0 || plan.series !== undefined)
    return { name, previous: await lastOf(repository, own), snapshots: counted };

  // The first release gave a whole group one series. The sources of its last snapshot carry it on, and no others.
  const previous = await lastOf(repository, members(WHOLE_GROUP));
  const identities = previous?.summary.archives.map(({ name, source }) =>
    identityOf({ name: fromBytes(name), path: source && fromBytes(source) }),
  );
  if (identities && seriesInGroup(repository, identities) === name.series)
    return { name: { ...name, series: WHOLE_GROUP }, previous, snapshots: counted };

  const lone = countLoneSeries(counted) + 1;
  if (lone >= MANY_LONE_SERIES) {
    plan.notice(
      `${formatGroup(name)} now has ${lone} series of one snapshot each, and prune keeps every one. If they are the same backup under changing names, add --series NAME.`,
    );
  }
  return { name, snapshots: counted };
}
