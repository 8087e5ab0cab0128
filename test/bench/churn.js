// How large a store grows under scattered change, with a vacuum that has no key, beside restic.
// Usage: node test/bench/churn.js [--mib 256] [--backups 60] [--only larder|restic]
// Each round overwrites 3% of one file in 64 KiB pieces, backs up, keeps the last 7 and frees what it can.
import { execFileSync } from 'node:child_process';
import { createCipheriv, createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';

const [MIB, PIECE, CHURN, KEEP, TARGET] = [1 << 20, 64 << 10, 0.03, '7', 2];
const PROGRAM = path.join(import.meta.dirname, '../../dist/larder.js');
const text = { type: 'string' };
const { values: flags } = parseArgs({ options: { mib: text, backups: text, only: text } });
const [size, backups] = [Number(flags.mib ?? 256) * MIB, Number(flags.backups ?? 60)];

const folder = fs.mkdtempSync(path.join(os.tmpdir(), 'larder-bench-'));
const file = path.join(folder, 'file');
const run = (program, args, env) =>
  execFileSync(program, args, {
    cwd: folder,
    env: { PATH: process.env.PATH, HOME: folder, ...env },
    stdio: 'pipe',
  });
const larder = (home, ...args) =>
  run(process.execPath, [PROGRAM, '-r', path.join(folder, 'larder'), ...args], {
    LARDER_HOME: path.join(folder, home),
  });
const restic = (...args) => run('restic', ['-r', 'restic', ...args], { RESTIC_PASSWORD: 'benchmark' });

const TOOLS = {
  larder: {
    init: () => larder('agent', 'init'),
    backup: () => larder('agent', 'backup', file),
    free() {
      larder('keyless', 'prune', '--keep-last', KEEP, '--force');
      larder('keyless', 'vacuum', '--grace', '0', '--force');
    },
    compact: () => larder('agent', 'vacuum', '--recompress', '--ratio', '100', '--grace', '0', '--force'),
    restore: () => larder('agent', 'restore', 'latest', 'out') && 'out/file',
  },
  restic: {
    init: () => restic('init'),
    backup: () => restic('backup', 'file'),
    free: () => restic('forget', '--keep-last', KEEP, '--prune'),
    compact: () => restic('prune', '--max-unused', '0'),
    restore: () => restic('restore', 'latest', '--target', 'out') && 'out/file',
  },
};

function sizeOf(name) {
  const entries = fs.readdirSync(path.join(folder, name), { recursive: true, withFileTypes: true });
  const files = entries.filter((entry) => entry.isFile());
  return files.reduce((sum, entry) => sum + fs.statSync(path.join(entry.parentPath, entry.name)).size, 0);
}

const digestOf = (name) =>
  createHash('sha256')
    .update(fs.readFileSync(path.resolve(folder, name)))
    .digest('hex');

function measure(name, tool) {
  // The same bytes for each tool. As hex digits they compress to half.
  const stream = createCipheriv('aes-256-ctr', Buffer.alloc(32), Buffer.alloc(16));
  const random = (length) => stream.update(Buffer.alloc(length));
  const fd = fs.openSync(file, 'w');
  const writePiece = (number) => fs.writeSync(fd, random(PIECE / 2).toString('hex'), number * PIECE);
  for (let number = 0; number < size / PIECE; number++) writePiece(number);
  tool.init();
  const [sizes, uploads] = [[], []];
  for (let round = 0; round < backups; round++) {
    const pieces = new Set();
    while (round > 0 && pieces.size < (size * CHURN) / PIECE)
      pieces.add(random(4).readUInt32LE() % (size / PIECE));
    pieces.forEach(writePiece);
    tool.backup();
    uploads.push(sizeOf(name) - (sizes.at(-1) ?? 0));
    tool.free();
    sizes.push(sizeOf(name));
    console.error(`${name} ${round + 1}: ${(sizes.at(-1) / MIB).toFixed(1)} MiB`);
  }
  fs.closeSync(fd);
  tool.compact();
  if (digestOf(tool.restore()) !== digestOf(file)) throw new Error(`${name} restored other bytes.`);
  fs.rmSync(path.join(folder, 'out'), { recursive: true });
  const later = uploads.slice(backups >> 1);
  const upload = later.reduce((sum, bytes) => sum + bytes) / later.length;
  return { peak: Math.max(...sizes), last: sizes.at(-1), least: sizeOf(name), upload };
}

try {
  console.log('| tool | largest, MiB | at the end | compacted | largest / compacted | a later backup adds |');
  console.log('| --- | --: | --: | --: | --: | --: |');
  for (const [name, tool] of Object.entries(TOOLS).filter(([it]) => (flags.only ?? it) === it)) {
    const { peak, last, least, upload } = measure(name, tool);
    const mib = (bytes) => (bytes / MIB).toFixed(1);
    console.log(
      `| ${[name, mib(peak), mib(last), mib(least), (peak / least).toFixed(2), mib(upload)].join(' | ')} |`,
    );
    if (name === 'larder' && peak > least * TARGET) process.exitCode = 1;
  }
} finally {
  fs.rmSync(folder, { recursive: true, force: true });
}
