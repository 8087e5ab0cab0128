import { describeFinding, type Finding, firstOfEachRemedy } from '../catalog/finding.js';
import { DamageError, type LarderError } from '../errors.js';
import type { ByteRange, Store } from '../store/store.js';
import type { Report } from './report.js';
import type { Counters } from './counters.js';

/** What part of a run did and met. The parts add up to its report. */
export type Findings = Pick<Report, 'status' | 'figures' | 'problems'>;

export function noFindings(zeros: Counters = {}): Findings {
  return { status: 'ok', figures: { ...zeros }, problems: [] };
}

export function addCounters(findings: Findings, counters: Counters): void {
  for (const [name, amount] of Object.entries(counters) as [keyof Counters, number][]) {
    findings.figures[name] = (findings.figures[name] ?? 0) + amount;
  }
}

export function addFindings(total: Findings, part: Findings): void {
  addCounters(total, part.figures);
  for (const problem of part.problems) total.problems.push(problem);
  if (total.status !== 'damaged' && part.status !== 'ok') total.status = part.status;
}

export function addFault(findings: Findings, error: LarderError): void {
  const status = error instanceof DamageError ? 'damaged' : 'failed';
  addFindings(findings, { status, figures: {}, problems: [error.message] });
}

/** Gives each remedy once, and early, as a report keeps only its first lines. */
export function reportFindings(total: Findings, found: readonly Finding[]): void {
  const advised = new Set(firstOfEachRemedy(found));
  const others = found.filter((finding) => !advised.has(finding)).map(({ reason }) => reason);
  const has = (wanted: Finding['severity']): boolean => found.some(({ severity }) => severity === wanted);
  const status = has('damage') ? 'damaged' : has('failed') ? 'failed' : 'ok';
  addFindings(total, { status, figures: {}, problems: [...[...advised].map(describeFinding), ...others] });
}

/** The same store, adding what it downloads to `bytesDownloaded`. */
export function metered(store: Store, findings: Findings): Store {
  return {
    url: store.url,
    versions: store.versions,
    async get(key: string, range?: ByteRange) {
      const bytes = await store.get(key, range);
      addCounters(findings, { bytesDownloaded: bytes.length });
      return bytes;
    },
    put: store.put.bind(store),
    head: store.head.bind(store),
    list: store.list.bind(store),
    delete: store.delete.bind(store),
    close: store.close.bind(store),
  };
}
