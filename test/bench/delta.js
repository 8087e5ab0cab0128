// Size, CPU time and peak memory of a delta, beside rdiff with zstd, and xdelta3.
// Usage: node test/bench/delta.js [OLD NEW]    (without files, 32 MiB of random bytes with scattered edits)
// Needs GNU time, rdiff, xdelta3 and zstd.
import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';

const MEMORY_TARGET = 300e6;
const LARDER = '"$NODE" "$PROGRAM" -q delta';
const rdiff = (flags) => [
  `rdiff ${flags} signature "$OLD" - | rdiff delta - "$NEW" - | zstd -q -9 -o delta`,
  'zstd -dc delta | rdiff patch "$OLD" - out',
];
const TOOLS = {
  larder: [`${LARDER} create "$OLD" "$NEW" delta`, `${LARDER} apply "$OLD" delta out`],
  'rdiff, then zstd -9': rdiff(''),
  'rdiff -b 512, then zstd -9': rdiff('-b 512'),
  xdelta3: ['xdelta3 -e -s "$OLD" "$NEW" delta', 'xdelta3 -d -s "$OLD" delta out'],
};

const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'larder-bench-'));
const inFolder = (name) => path.join(folder, name);

function madeUpFiles() {
  const before = randomBytes(32 << 20);
  const parts = [];
  for (let at = 0; at < before.length; at += 100_000)
    parts.push(before.subarray(at, at + 99_990), randomBytes(25));
  fs.writeFileSync(inFolder('old'), before);
  fs.writeFileSync(inFolder('new'), Buffer.concat(parts));
  return [inFolder('old'), inFolder('new')];
}

function measure(script, env) {
  const args = ['-o', 'usage', '-f', '%U %S %M', 'bash', '-o', 'pipefail', '-c', script];
  execFileSync('time', args, { cwd: folder, env, stdio: 'inherit' });
  const [user, system, kib] = fs.readFileSync(inFolder('usage'), 'utf8').split(' ').map(Number);
  return { seconds: user + system, memory: kib * 1024 };
}

try {
  const [OLD, NEW] = process.argv[3]
    ? process.argv.slice(2).map((file) => path.resolve(file))
    : madeUpFiles();
  const PROGRAM = path.join(import.meta.dirname, '../../dist/larder.js');
  const env = { ...process.env, OLD, NEW, PROGRAM, NODE: process.execPath };
  const rows = Object.entries(TOOLS).map(([name, [create, apply]]) => {
    const row = { name, create: measure(create, env), apply: measure(apply, env) };
    execFileSync('cmp', [NEW, inFolder('out')]);
    row.size = fs.statSync(inFolder('delta')).size;
    for (const file of ['delta', 'out']) fs.rmSync(inFolder(file));
    return row;
  });
  const [ours, coarse, fine, xdelta] = rows;
  console.log(
    '| tool | delta, bytes | x xdelta3 | create, CPU s | x xdelta3 | create, peak MB | apply, CPU s |',
  );
  console.log('| --- | --: | --: | --: | --: | --: | --: |');
  for (const { name, size, create, apply } of rows) {
    const cells = [
      name,
      size.toLocaleString('en'),
      (size / xdelta.size).toFixed(2),
      create.seconds.toFixed(1),
      (create.seconds / xdelta.create.seconds).toFixed(2),
      Math.round(create.memory / 1e6),
      apply.seconds.toFixed(1),
    ];
    console.log(`| ${cells.join(' | ')} |`);
  }
  if (ours.size >= Math.min(coarse.size, fine.size) || ours.create.memory >= MEMORY_TARGET)
    process.exitCode = 1;
} finally {
  fs.rmSync(folder, { recursive: true });
}
