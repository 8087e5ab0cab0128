// Runs lives, prints one line of JSON, and fails at the first broken promise with the shortest script that it finds.
// Usage: node test/life/run.js FIRST [LAST] [--steps MOST] [--keep-going] [--no-shrink] [--without FIX]    (build first)
// --without takes one of the guards in fixes.js out of the build.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { parseArgs } from 'node:util';
import fc from 'fast-check';
import { isolateEnvironment } from '../support/isolation.js';
import { importSmall } from '../support/small-build.js';
import { FIXES } from './fixes.js';

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    steps: { type: 'string', default: '300' },
    'keep-going': { type: 'boolean' },
    'no-shrink': { type: 'boolean' },
    without: { type: 'string' },
  },
});
const [first = 1, last = first] = positionals.map(Number);
if (!(first <= last)) throw new Error('Give the first seed and the last, as numbers.');
const fix = FIXES[flags.without];
if (flags.without && !fix) throw new Error(`Give one of: ${Object.keys(FIXES).join(', ')}.`);

isolateEnvironment();
process.umask(0o022);
const { live, lives } = await importSmall(path.join(import.meta.dirname, 'life.ts'), {
  edits: fix && { [fix.file]: fix.edit },
  alias: { 'node:fs/promises': path.join(import.meta.dirname, 'store-disk.ts') },
});
const parent = fs.realpathSync(fs.existsSync('/dev/shm') ? '/dev/shm' : os.tmpdir());

const totals = { lives: 0 };
const failed = [];
const property = fc.asyncProperty(lives(Number(flags.steps)), async (life) => {
  for (const [name, count] of Object.entries(await live(life, parent)))
    totals[name] = (totals[name] ?? 0) + count;
});
for (let seed = first; seed <= last && (failed.length === 0 || flags['keep-going']); seed++) {
  const result = await fc.check(property, { seed, numRuns: 1, endOnFailure: flags['no-shrink'] });
  totals.lives++;
  if (!result.failed) continue;
  failed.push(seed);
  console.error(`Seed ${seed}:\n${result.errorInstance.message}\n`);
}
console.log(JSON.stringify({ failed, ...totals }));
process.exit(failed.length > 0 ? 1 : 0);
