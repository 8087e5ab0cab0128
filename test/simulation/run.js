// Runs seeds of the simulation, prints one line of JSON, and fails at the first broken promise.
// Usage: node test/simulation/run.js FIRST [LAST] [--trace] [--keep-going] [--hide PREFIX]    (build first)
// --trace prints every request. --hide makes listings omit a prefix, to show that a broken premise is caught.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: { trace: { type: 'boolean' }, 'keep-going': { type: 'boolean' }, hide: { type: 'string' } },
});
const [first = 1, last = first] = positionals.map(Number);
if (!(first <= last)) throw new Error('Give the first seed and the last, as numbers.');

// Setting up buffers made for gigabytes would take most of the time. Only sizes change.
const SIZES = {
  'agent/repository/write/claims.ts': ['SLOTS = 2 ** 18', 'SLOTS = 2 ** 8'],
  'shared/catalog/bundle-writer.ts': [/(HEADROOM|SLACK) = \d \* 1024 \* 1024/g, '$1 = 4096'],
  'agent/repository/write/chunk-writer.ts': [/(data|meta): \d+ \* 1024/g, '$1: 4096'],
  'agent/repository/chunk-index/segment-writer.ts': ['PART_BITS = 8', 'PART_BITS = 1'],
  'shared/format/config.ts': [/MIN_BUNDLE_SIZE = .*/, 'MIN_BUNDLE_SIZE = 1;'],
  // So that some backups start from their last listing, and ask for the bundles they rely on.
  'shared/catalog/bundles.ts': ['PAGE = 1000', 'PAGE = 1'],
  // Ids depend on the machine, so a bundle's slice goes by its alias.
  'shared/format/index-segment.ts': [
    /parseInt\(id\.slice\(0, 4\), 16\)(.*)body\.readUInt16BE\(at\)/s,
    "globalThis.leadingBitsOf(id)$1startOf(body.toString('hex', at, at + 32))",
  ],
};
const unapplied = new Set(Object.keys(SIZES));
const shrink = ({ path: file }) => {
  const name = path.relative(path.join(import.meta.dirname, '../..'), file);
  if (!SIZES[name]) return undefined;
  const text = fs.readFileSync(file, 'utf8');
  const contents = text.replace(...SIZES[name]);
  if (contents !== text) unapplied.delete(name);
  return { contents, loader: 'ts' };
};
const plugins = [{ name: 'small buffers', setup: (it) => it.onLoad({ filter: /\.ts$/ }, shrink) }];

// One file with nothing left to load, since an import would finish in its own time. It has to lie in the package.
const outfile = path.join(import.meta.dirname, `.simulate-${process.pid}.js`);
const entryPoints = [path.join(import.meta.dirname, 'simulate.ts')];
await build({
  entryPoints,
  outfile,
  plugins,
  bundle: true,
  packages: 'external',
  format: 'esm',
  platform: 'node',
});
const { simulate } = await import(outfile).finally(() => fs.rmSync(outfile));
if (unapplied.size > 0) throw new Error(`SIZES in run.js no longer matches ${[...unapplied].join(', ')}.`);

const parent = fs.existsSync('/dev/shm') ? '/dev/shm' : os.tmpdir();
const meddle = ({ objects }) => (objects.hidden = flags.hide);
// Loads the native libraries.
await simulate(0, parent);

const totals = { seeds: 0 };
const failed = [];
const digest = createHash('sha256');
for (let seed = first; seed <= last && (failed.length === 0 || flags['keep-going']); seed++) {
  const result = await simulate(seed, parent, meddle);
  totals.seeds++;
  for (const [name, count] of Object.entries(result.counts)) totals[name] = (totals[name] ?? 0) + count;
  digest.update(result.digest);
  if (flags.trace) console.error(result.trace.join('\n'));
  if (!result.failure) continue;
  failed.push(seed);
  console.error(`Seed ${seed}: ${flags.trace ? result.failure.stack : result.failure.message}`);
}
console.log(JSON.stringify({ failed, digest: digest.digest('hex'), ...totals }));
process.exit(failed.length > 0 ? 1 : 0);
