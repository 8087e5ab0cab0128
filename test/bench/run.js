// larder beside restic, borg and tar, interleaved, with every restore compared with its source.
// Usage: npm run bench -- [--rounds 3] [--tools larder,restic,borg,tar] [--parts tree,ceph,files] [--chart FILE]
// Debian packages: restic borgbackup zstd rsync time xz-utils radosgw ceph-mon ceph-osd curl
import fs from 'node:fs';
import path from 'node:path';
import { parseArgs } from 'node:util';
import { chart } from './chart.js';
import { newTar, newTree, oldTree, randomFile } from './corpus.js';
import {
  describeMachine,
  median,
  printTable,
  remove,
  shell,
  sizeOf,
  startCeph,
  stopCeph,
  work,
} from './measure.js';
import { TOOLS } from './tools.js';

/** How many times as fast as restic each should be. */
const TARGETS = {
  'first backup of the tree': 2.2,
  'the same, to Ceph': 1.8,
  'backup with nothing changed': 3,
  'backup of the next version': 2.5,
  'one large compressible file': 1.8,
  'random bytes': 1.8,
  'restore of the tree': 1.6,
};

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '3' },
    tools: { type: 'string', default: Object.keys(TOOLS).join() },
    parts: { type: 'string', default: 'tree,ceph,files' },
    chart: { type: 'string' },
  },
});
const names = flags.tools.split(',');
const samples = {};
const tree = path.join(work, 'tree');
let places = 0;

function record(row, tool, sample) {
  ((samples[row] ??= {})[tool] ??= []).push(sample);
  console.error(`${row}: ${tool} ${sample.seconds?.toFixed(2) ?? ''} ${sample.megabytes.toFixed(0)} MB`);
}

/** Each tool takes its turn at going first. */
async function newRepositories(round, endpoint) {
  const made = [];
  for (const name of names.map((_, at) => names[(at + round) % names.length])) {
    const folder = path.join(work, 'round', `${name}-${++places}`);
    const tool = await TOOLS[name](folder, endpoint);
    if (tool) made.push({ ...tool, name, folder });
  }
  return made;
}

async function backUp(row, tools, source) {
  shell('tar -c "$1" 2>/dev/null | cat >/dev/null', source);
  for (const tool of tools) record(row, tool.name, await tool.backup(source));
}

async function restore(row, tools, source) {
  for (const tool of tools) {
    const target = path.join(tool.folder, 'restored');
    fs.mkdirSync(target, { recursive: true });
    record(row, tool.name, await tool.restore(target));
    shell('diff -r --no-dereference "$1" "$2" >&2', source, path.join(target, path.basename(source)));
    // Trees stay until the round ends: ext4 is slow to create files just after many were deleted.
    if (source !== tree) remove(target);
  }
}

function weigh(row, tools) {
  for (const { name, folder } of tools) record(row, name, { megabytes: sizeOf(`${folder}/repo`) / 1e6 });
}

/** Rewrites only the files that differ, as a version control checkout would. */
function checkOut(version) {
  shell('rsync -rlpc --delete "$1/" "$2/"', version, tree);
}

const PARTS = {
  async tree(round) {
    checkOut(oldTree());
    const tools = await newRepositories(round);
    await backUp('first backup of the tree', tools, tree);
    weigh('stored after one version', tools);
    await backUp(
      'backup with nothing changed',
      tools.filter(({ name }) => name !== 'tar'),
      tree,
    );
    checkOut(newTree());
    await backUp('backup of the next version', tools, tree);
    weigh('stored after both', tools);
    await restore('restore of the tree', tools, tree);
  },
  async ceph(round) {
    checkOut(oldTree());
    const tools = await newRepositories(round, await startCeph());
    await backUp('the same, to Ceph', tools, tree);
    await restore('restore from Ceph', tools, tree);
    stopCeph();
  },
  async files(round) {
    for (const [row, file] of [
      ['one large compressible file', newTar()],
      ['random bytes', randomFile()],
    ]) {
      const tools = await newRepositories(round);
      await backUp(row, tools, file);
      await restore(`restore of ${row}`, tools, file);
      remove(...tools.map(({ folder }) => folder));
    }
  },
};

for (let round = 0; round < Number(flags.rounds); round++) {
  // The large files go first, to put time between one round's deletions and the next one's restores.
  for (const part of ['files', 'tree', 'ceph']) if (flags.parts.includes(part)) await PARTS[part](round);
  remove(path.join(work, 'round'));
}

const middle = (row, tool, field) =>
  samples[row][tool] && median(samples[row][tool].map((sample) => sample[field]));
const peak = (row, tool) =>
  samples[row][tool] && Math.max(...samples[row][tool].map(({ megabytes }) => megabytes));
const show = (value, digits) => (value ? value.toFixed(digits) : '');
const stored = Object.keys(samples).filter((row) => row.startsWith('stored'));
const timedRows = [...new Set([...Object.keys(TARGETS), ...Object.keys(samples)])].filter(
  (row) => samples[row] && !stored.includes(row),
);

console.log(`${describeMachine()}; medians of ${flags.rounds}.\n`);
printTable(
  ['seconds', ...names, 'times as fast as restic', 'target'],
  timedRows.map((row) => [
    row,
    ...names.map((tool) => show(middle(row, tool, 'seconds'), 2)),
    show(middle(row, 'restic', 'seconds') / middle(row, 'larder', 'seconds'), 2),
    TARGETS[row] ?? '',
  ]),
);
printTable(
  ['MB', ...names, "share of restic's", 'target'],
  stored.map((row) => [
    row,
    ...names.map((tool) => show(middle(row, tool, 'megabytes'), 0)),
    show(middle(row, 'larder', 'megabytes') / middle(row, 'restic', 'megabytes'), 2),
    0.8,
  ]),
);
printTable(
  ['peak memory, MB', ...names],
  timedRows.map((row) => [row, ...names.map((tool) => show(peak(row, tool), 0))]),
);
if (flags.chart) {
  const seconds = (row) => Object.fromEntries(names.map((tool) => [tool, middle(row, tool, 'seconds')]));
  fs.writeFileSync(
    flags.chart,
    chart(timedRows.filter((row) => TARGETS[row]).map((title) => ({ title, seconds: seconds(title) }))),
  );
}
