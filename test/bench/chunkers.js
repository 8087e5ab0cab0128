// Speed of each chunker on one core, in MB per CPU second, beside SHA-256 of the same bytes.
// Usage: node test/bench/chunkers.js [FILE]    (its first 256 MiB; without a file, random bytes)
// The figures include copying the input into the chunker, which a backup does not need to do.
import { createHash, randomBytes } from 'node:crypto';
import fs from 'node:fs';
import { chunkBuffer } from '../../dist/chunking.js';

const TARGETS = { fastcdc: 2000, rabin: 350, buzhash: 750, ae: 750, zpaq: 350, fixed: 750 };
const SIZE = 256 << 20;

function sample(file) {
  if (!file) return randomBytes(SIZE);
  const buffer = Buffer.alloc(SIZE);
  return buffer.subarray(0, fs.readSync(fs.openSync(file), buffer));
}

function bestSpeed(bytes, work) {
  const speeds = Array.from({ length: 5 }, () => {
    const before = process.cpuUsage();
    work();
    const { user, system } = process.cpuUsage(before);
    return bytes / (user + system);
  });
  return Math.round(Math.max(...speeds));
}

const input = sample(process.argv[2]);
const peer = bestSpeed(input.length, () => createHash('sha256').update(input).digest());
const rows = {};
for (const [chunker, target] of Object.entries(TARGETS)) {
  let count;
  const speed = bestSpeed(input.length, () => (count = chunkBuffer(input, { chunker }).length));
  rows[`${chunker}/64`] = {
    'MB/s': speed,
    target,
    'x SHA-256': Number((speed / peer).toFixed(2)),
    'mean KiB': Number((input.length / count / 1024).toFixed(1)),
  };
  if (speed < target) process.exitCode = 1;
}
console.table(rows);
console.log(`SHA-256: ${peer} MB/s`);
