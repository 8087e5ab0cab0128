import { DAY, HOUR } from './margins.js';

export const PERIODS = ['hourly', 'daily', 'weekly', 'monthly', 'yearly'] as const;
export type Period = (typeof PERIODS)[number];

/** A number for each period that holds an instant. Two instants share a period if they share its number. */
export type Periods = Record<Period, number>;

export function isTimeZone(name: string): boolean {
  try {
    new Intl.DateTimeFormat('en-US', { timeZone: name });
    return true;
  } catch {
    return false;
  }
}

/** Milliseconds that a zone's clocks are ahead of UTC at an instant. */
function offsetsIn(timeZone: string): (time: number) => number {
  if (timeZone === 'UTC') return () => 0;
  const format = new Intl.DateTimeFormat('en-US', { timeZone, timeZoneName: 'longOffset' });
  return (time) => {
    const [, sign, hours = 0, minutes = 0] = /GMT([+−-])(\d\d):(\d\d)/.exec(format.format(time)) ?? [];
    return (sign === '+' ? 1 : -1) * (Number(hours) * 60 + Number(minutes)) * 60_000;
  };
}

export function calendarOf(timeZone = 'UTC'): (time: number) => Periods {
  const offsetAt = offsetsIn(timeZone);
  return (time) => {
    const offset = offsetAt(time);
    const wall = new Date(time + offset);
    const day = Math.floor(wall.getTime() / DAY);
    return {
      // The instant the hour began, so the hour that repeats when the clocks go back is two hours.
      hourly: Math.floor(wall.getTime() / HOUR) * HOUR - offset,
      daily: day,
      // ISO weeks start on Monday, and day 0 was a Thursday.
      weekly: Math.floor((day + 3) / 7),
      monthly: wall.getUTCFullYear() * 12 + wall.getUTCMonth(),
      yearly: wall.getUTCFullYear(),
    };
  };
}
