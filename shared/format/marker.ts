// Markers and notices mean what they mean by existing. Their bodies are for people and for `check`, so
// damage to one can never hide it.
import type { BundleName } from './bundle.js';
import { wrap } from './envelope.js';
import type { BundleId, SnapshotId } from './ids.js';
import { encodeRecord } from './record.js';

export const NOTICES_PREFIX = 'condemned/';

export type Mark = 'protected' | 'doomed';

export function markPrefix(mark: Mark): string {
  return `marks/${mark}/`;
}

export function markKey(mark: Mark, id: SnapshotId): string {
  return markPrefix(mark) + id;
}

export function encodeMarker(mark: Mark | 'confirmed', snapshot: SnapshotId): Buffer {
  return wrap('MARK', encodeRecord({ mark, snapshot }));
}

export function noticeKey(id: BundleId): string {
  return NOTICES_PREFIX + id;
}

export function parseNoticeKey(key: string): BundleId | undefined {
  return /^condemned\/([0-9a-f]{64})$/.exec(key)?.[1] as BundleId | undefined;
}

export function encodeNotice(bundle: BundleName, reason: string): Buffer {
  return wrap('NOTE', encodeRecord({ bundle: bundle.id, reason }));
}
