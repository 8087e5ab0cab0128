// A packed key as lines to type. A line is recognised by its checksum alone, which depends on its number, so
// spacing, order and whatever else is on the page do not matter.
import { base32crockford } from '@scure/base';
import { LarderError } from '../errors.js';
import { asBuffer, sha256 } from '../format/bytes.js';
import type { RepositoryKey } from './key.js';
import type { KeyFile } from './key-file.js';
import { packedLength, packKey, unpackKey } from './packed-key.js';

const LINE_BYTES = 15;
const DATA_LENGTH = 24;
const CHECK_LENGTH = 6;
const SUM_BYTES = 4;
const FEWEST_LINES = 9;
/** Looking for a missing line hashes the whole text, so both are bounded. */
const MAX_LETTERS = 64 * 1024;
const MAX_REPORTED = 5;

const checkOf = (number: number, data: string): string =>
  base32crockford.encode(sha256(`${number}:${data}`).subarray(0, 5)).slice(0, CHECK_LENGTH);
const sumOfKey = (packed: Buffer): Buffer => sha256(packed).subarray(0, SUM_BYTES);
const linesFor = (packedSize: number): number => Math.ceil((packedSize + SUM_BYTES) / LINE_BYTES);

/** Each line's 30 letters and digits, without its number. */
export function encodePaperKey(key: RepositoryKey, generation: number): string[] {
  const packed = packKey(key, generation);
  const lines = linesFor(packed.length);
  const bytes = Buffer.concat([packed, sumOfKey(packed)], lines * LINE_BYTES);
  return Array.from({ length: lines }, (_, at) => {
    const data = base32crockford.encode(bytes.subarray(at * LINE_BYTES, (at + 1) * LINE_BYTES));
    return data + checkOf(at + 1, data);
  });
}

function lettersOf(text: string): string {
  const visible = /^\s*<!doctype html/i.test(text) ? text.replace(/<[^<>]*>/g, '') : text;
  const letters = visible
    .normalize('NFKC')
    .toUpperCase()
    .replace(/[^0-9A-Z]/g, '');
  return letters.replace(/O/g, '0').replace(/[IL]/g, '1');
}

/** Finds lines by number, looking first after the last one found. */
function lineFinder(letters: string): (number: number) => Buffer | undefined {
  let from = 0;
  return (number) => {
    for (let step = 0; step < letters.length; step++) {
      const at = (from + step) % letters.length;
      const data = letters.slice(at, at + DATA_LENGTH);
      if (data.includes('U') || !letters.startsWith(checkOf(number, data), at + DATA_LENGTH)) continue;
      from = at;
      return asBuffer(base32crockford.decode(data));
    }
    return undefined;
  };
}

/** Returns nothing if the text has no line of a paper key. Errors never quote it. */
export function decodePaperKey(text: string, path: string): KeyFile | undefined {
  const what = `The paper key in ${path}`;
  const letters = lettersOf(text);
  if (letters.length > MAX_LETTERS) return undefined;
  const find = lineFinder(letters);
  const lines = [find(1)];
  const length = lines[0] && packedLength(lines[0], what);
  const wrong = lines[0] ? [] : [1];
  for (let number = 2; number <= (length ? linesFor(length) : FEWEST_LINES); number++) {
    const line = find(number);
    lines.push(line);
    if (!line && wrong.push(number) > MAX_REPORTED && length) break;
  }
  if (wrong.length === lines.length) return undefined;
  if (!length || wrong.length > 0) {
    const numbers =
      wrong.slice(0, MAX_REPORTED).join(', ') + (wrong.length > MAX_REPORTED ? ' and more' : '');
    const which = wrong.length === 1 ? `line ${numbers} is` : `lines ${numbers} are`;
    throw new LarderError(`${what} is not right: ${which} mistyped or missing. Compare with the paper.`);
  }
  const bytes = Buffer.concat(lines as Buffer[]);
  const packed = bytes.subarray(0, length);
  if (!sumOfKey(packed).equals(bytes.subarray(length, length + SUM_BYTES))) {
    throw new LarderError(`${what} has lines from different printouts. Type them all from one.`);
  }
  return unpackKey(packed, what);
}
