import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { formatExactDuration, parseKeepDuration, parseDuration } from '../../../shared/durations.js';
import { wrap } from '../../../shared/format/envelope.js';
import { encodeRecord } from '../../../shared/format/record.js';
import { judgeSeries } from '../../../shared/retention/judge.js';
import { DAY, HOUR } from '../../../shared/retention/margins.js';
import { changePolicy, readPolicy, rulesFor } from '../../../shared/retention/policy.js';
import { MemoryStore } from '../../support/memory-store.js';

const NOW = Date.parse('2030-01-01');

function judged(series, rules, terms = {}) {
  const verdicts = judgeSeries(series, { rules, now: NOW, grace: DAY, scheduled: false, ...terms });
  return Object.fromEntries(
    [...verdicts].filter(([, it]) => it.keep).map(([id, it]) => [id, it.reasons.join()]),
  );
}

const snapshot = (id, time, more) => ({ id, time, uploaded: time, confirmed: true, ...more });
const kept = (times, rules) =>
  judged(
    times.map((time) => snapshot(time, Date.parse(time))),
    rules,
  );

describe('rules', () => {
  it('skip periods in which an earlier rule kept a snapshot', () => {
    const days = ['2019-11-10', '2019-11-21', '2019-11-22', '2019-12-03', '2019-12-04'];
    expect(kept(days, { daily: 1, weekly: 3 })).toEqual({
      '2019-12-04': 'daily',
      '2019-11-22': 'weekly',
      '2019-11-10': 'weekly',
    });
  });

  it('apply from last to yearly', () => {
    const times = ['2022-05-01', '2023-05-01', '2024-01-05', '2024-03-01', '2024-03-12', '2024-03-13T01:00Z'];
    times.push('2024-03-13T02:10Z', '2024-03-13T02:20Z');
    const rules = { last: 1, hourly: 1, daily: 1, weekly: 1, monthly: 1, yearly: 1 };
    expect(Object.entries(kept(times, rules))).toEqual([
      ['2023-05-01', 'yearly'],
      ['2024-01-05', 'monthly'],
      ['2024-03-01', 'weekly'],
      ['2024-03-12', 'daily'],
      ['2024-03-13T01:00Z', 'hourly'],
      ['2024-03-13T02:20Z', 'last'],
    ]);
  });

  it('count ISO weeks, which run from Monday and across the new year', () => {
    const days = ['2020-12-27', '2020-12-28', '2021-01-03', '2021-01-04'];
    expect(Object.keys(kept(days, { weekly: 9 }))).toEqual(['2020-12-27', '2021-01-03', '2021-01-04']);
  });

  it('count in one named zone, through the night the clocks go back', () => {
    // 23:30, 01:30 and 01:30 again in New York.
    const times = ['2025-11-02T03:30Z', '2025-11-02T05:30Z', '2025-11-02T06:30Z'];
    const timezone = 'America/New_York';
    expect(Object.keys(kept(times, { daily: 9 }))).toEqual([times[2]]);
    expect(Object.keys(kept(times, { daily: 9, timezone }))).toEqual([times[0], times[2]]);
    expect(Object.keys(kept(times, { hourly: 9, timezone }))).toEqual(times);
    const india = ['2025-01-01T10:20Z', '2025-01-01T10:40Z', '2025-01-01T11:20Z'];
    expect(Object.keys(kept(india, { hourly: 9, timezone: 'Asia/Kolkata' }))).toEqual([india[0], india[2]]);
  });

  it.each([{ last: 0 }, { within: DAY }])('never empty a series: %o', (rules) => {
    const series = [snapshot('a', 1), snapshot('b', 2), snapshot('c', 3, { confirmed: false })];
    expect(judged(series, rules)).toEqual({ b: 'newest', c: 'incomplete' });
  });

  it('keep what is within reach by its own time or by its upload, besides the counts', () => {
    const series = [
      snapshot('imported', 1, { uploaded: NOW - HOUR }),
      snapshot('old', NOW - 3 * DAY),
      snapshot('young', NOW - 2 * HOUR),
      snapshot('newest', NOW - HOUR),
    ];
    expect(judged(series, { within: DAY, last: 1 })).toEqual({
      imported: 'within',
      young: 'within',
      newest: 'last,within',
    });
  });

  it("spare a week's uploads when scheduled, unless they have a reach of their own", () => {
    const series = [8, 6, 0].map((days) => snapshot(`d${days}`, NOW - days * DAY));
    expect(judged(series, { last: 1 }, { scheduled: true })).toEqual({ d6: 'recent', d0: 'last' });
    expect(judged(series, { last: 1, within: 0 }, { scheduled: true })).toEqual({ d0: 'last' });
  });

  it('never give the place of a whole snapshot to a partial one, nor of one with files to an empty one', () => {
    const kinds = [
      undefined,
      undefined,
      undefined,
      'skipped',
      'skipped',
      'skipped',
      'empty',
      'empty',
      'empty',
    ];
    const series = kinds.map((partial, at) => snapshot(`s${at}`, at, { partial }));
    expect(Object.keys(judged(series, { last: 2 }))).toEqual(['s1', 's2', 's4', 's5', 's7', 's8']);
    series.push(snapshot('a', 10), snapshot('b', 11));
    expect(Object.keys(judged(series, { last: 2 }))).toEqual(['a', 'b']);
  });

  it('keep the real newest once a wrong date has arrived', () => {
    const lineage = (sequence) => ({ holds: [''], overtakes: { times: [NOW - DAY], sequence } });
    const series = [1, 2].map((at) => snapshot(`s${at}`, at, { lineage: lineage(at) }));
    expect(judged([...series, snapshot('ahead', NOW - DAY)], { last: 1 })).toEqual({
      s2: 'clock',
      ahead: 'last',
    });
  });

  it('do not age a whole series out when the clock leaps ahead', () => {
    const lineage = { holds: [''], clocked: true };
    const series = [1040, 1020, 1000, 0].map((days) => snapshot(`d${days}`, NOW - days * DAY, { lineage }));
    expect(judged(series, { within: 30 * DAY })).toEqual({
      d1020: 'clock',
      d1000: 'clock',
      d0: 'newest,within',
    });
    expect(judged(series, { within: 30 * DAY }, { now: NOW + 30 * DAY })).toEqual({ d0: 'newest' });
  });

  it('keep the same when applied again, and never less for late uploads among them', () => {
    const count = fc.nat(3);
    const rules = fc.record({
      last: count,
      hourly: count,
      daily: count,
      weekly: count,
      monthly: count,
      yearly: count,
    });
    const entries = fc.array(fc.tuple(fc.oneof(fc.nat(100), fc.nat(20_000)), fc.boolean()), {
      maxLength: 40,
    });
    fc.assert(
      fc.property(rules, entries, (given, hours) => {
        const series = hours
          .toSorted(([a], [b]) => a - b)
          .map(([hour, late], at) => snapshot(`s${at}`, hour * HOUR, late ? { uploaded: NOW } : {}));
        const once = Object.keys(judged(series, given));
        expect(
          Object.keys(
            judged(
              series.filter(({ id }) => once.includes(id)),
              given,
            ),
          ),
        ).toEqual(once);
        const onTime = series.filter(({ uploaded }) => uploaded !== NOW);
        expect(once).toEqual(expect.arrayContaining(Object.keys(judged(onTime, given))));
      }),
    );
  });
});

describe('the stored policy', () => {
  it('gives a group the rules of its narrowest scope', async () => {
    const store = new MemoryStore();
    await changePolicy(store, { namespace: '', rules: { last: 1, timezone: 'Asia/Tokyo' } });
    await changePolicy(store, { namespace: 'a', rules: { daily: 2 } });
    await changePolicy(store, { namespace: 'a', group: 'vm/1', rules: { all: true } });
    const policy = await readPolicy(store);
    const timezone = 'Asia/Tokyo';
    expect(rulesFor(policy, { namespace: 'ab', group: 'vm/1' })).toEqual({ last: 1, timezone });
    expect(rulesFor(policy, { namespace: 'a/b', group: 'vm/1' })).toEqual({ daily: 2, timezone });
    expect(rulesFor(policy, { namespace: 'a', group: 'vm/1' })).toEqual({ all: true, timezone });
  });

  it('changes only the rules named, and refuses to keep nothing', async () => {
    const store = new MemoryStore();
    const change = async (rules, more) =>
      (await changePolicy(store, { namespace: '', rules, ...more }))[0]?.rules;
    await expect(change({ within: 0 })).rejects.toThrow(/keep nothing/);
    await change({ daily: 7 });
    expect(await change({ weekly: 4, daily: undefined })).toEqual({ daily: 7, weekly: 4 });
    expect(await change({ last: 2 }, { clear: true })).toEqual({ last: 2 });
    expect(await change({}, { clear: true })).toBeUndefined();
  });

  it('keeps both of two changes, wherever one overtakes the other, even if the slow one is then killed', async () => {
    for (const isKilled of [false, true]) {
      for (let at = 0, isReached = true; isReached; at++) {
        const store = new MemoryStore();
        let left = at;
        const slow = new Proxy(store, {
          get:
            (_, method) =>
            async (...args) => {
              if (left < 0 && isKilled) throw new Error('killed');
              if (left-- === 0)
                await changePolicy(store, { namespace: '', group: 'vm/1', rules: { all: true } });
              return store[method](...args);
            },
        });
        const done = await changePolicy(slow, { namespace: '', rules: { last: 1 } }).catch(() => false);
        isReached = left < 0;
        const policy = await readPolicy(store);
        if (isReached) expect(rulesFor(policy, { namespace: '', group: 'vm/1' }).all).toBe(true);
        if (done) expect(rulesFor(policy, { namespace: '' }).last).toBe(1);
        expect(await changePolicy(store, { namespace: 'x', rules: {}, clear: true })).toEqual(policy);
        if (!isKilled) expect(await store.list('marks/retention/')).toEqual([]);
      }
    }
  });

  it('refuses a change that expected other rules', async () => {
    const store = new MemoryStore();
    await changePolicy(store, { namespace: '', rules: { all: true } });
    const change = { namespace: '', rules: { last: 1 }, clear: true, expected: { last: 2 } };
    await expect(changePolicy(store, change)).rejects.toThrow('Someone else');
    expect((await readPolicy(store))[0].rules).toEqual({ all: true });
  });

  it('is refused if it has a rule unknown here, and can be reset', async () => {
    const store = new MemoryStore();
    const scopes = [{ namespace: '', rules: { last: 1, quarterly: 8 } }];
    await store.put('retention', wrap('RETN', encodeRecord({ scopes })));
    await expect(readPolicy(store)).rejects.toThrow(/--reset/);
    expect(await changePolicy(store, { namespace: '', rules: {}, reset: true })).toEqual([]);
  });
});

describe('a length of time', () => {
  it.each([
    ['0', '0'],
    ['30m', '30min'],
    ['1d12h', '36h'],
    ['2 Weeks', '14d'],
    ['1.5d', '36h'],
    ['1y', '366d'],
    ['6mo', '186d'],
  ])('%s is %s', (text, shown) => expect(formatExactDuration(parseDuration(text))).toBe(shown));

  it.each(['', '14', '-1d', 'd', '3x', '1d 5', '6M', '99999y', '1constructor'])('%j is refused', (text) =>
    expect(() => parseDuration(text)).toThrow(/such as/),
  );

  it('may not say "m" where months would be deleted for minutes', () => {
    expect(() => parseKeepDuration('1y6m')).toThrow(/"mo" for months/);
  });
});
