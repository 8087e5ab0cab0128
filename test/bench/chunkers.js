// Speed of each chunker on one core, in MB per CPU second, beside SHA-256 of the same bytes. Best of five.
// Usage: node test/bench/chunkers.js [FILE]    (its first 32 MiB; without a file, random bytes)
// A backup scans in place, as `algotest` does. `chunkBuffer` first copies its input into the chunker.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { chunkBuffer } from '../../dist/chunking.js';

const TARGETS = { fastcdc: 2000, rabin: 350, buzhash: 750, ae: 750, zpaq: 350, fixed: 750 };
const SIZE = 32 << 20;
const PROGRAM = new URL('../../dist/larder.js', import.meta.url).pathname;

function sample(file) {
  if (!file) return randomBytes(SIZE);
  const buffer = Buffer.alloc(SIZE);
  return buffer.subarray(0, fs.readSync(fs.openSync(file), buffer));
}

function speedWithCopy(input, chunker) {
  const before = process.cpuUsage();
  chunkBuffer(input, { chunker });
  const { user, system } = process.cpuUsage(before);
  return input.length / (user + system);
}

const input = sample(process.argv[2]);
const args = [PROGRAM, 'algotest', '-', '--json', '--chunker', 'all', '--compression', 'none'];
const runs = Array.from(
  { length: 5 },
  () => JSON.parse(execFileSync(process.execPath, args, { input })).results,
);
const best = (speedIn) => Math.round(Math.max(...runs.map(speedIn)));

console.log('| chunker | scan, MB/s | target | x SHA-256 | `chunkBuffer`, MB/s |');
console.log('| --- | --: | --: | --: | --: |');
for (const [at, { chunker }] of runs[0].entries()) {
  const target = TARGETS[chunker.split('/')[0]];
  const scan = best((run) => run[at].chunkSpeed / 1e6);
  const ratio = (scan / best((run) => run[at].hashSpeed / 1e6)).toFixed(2);
  const figures = chunker.startsWith('fixed') ? ['reads nothing', target, ''] : [scan, target, ratio];
  console.log(`| ${[chunker, ...figures, best(() => speedWithCopy(input, chunker))].join(' | ')} |`);
  if (scan < target) process.exitCode = 1;
}
