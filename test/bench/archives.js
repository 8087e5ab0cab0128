// Tar in and out, and zip, beside the plain commands and restic's dump.
// Usage: node test/bench/archives.js FOLDER
// Needs GNU time, GNU tar and restic.
import path from 'node:path';
import { describeMachine, printTable, PROGRAM, shell, timed, work } from './measure.js';

if (!process.argv[2]) throw new Error('Give a folder of under 65,535 entries, so that it fits in a zip.');
const folder = path.resolve(process.argv[2]);
const at = (name) => path.join(work, name);
Object.assign(process.env, {
  LARDER_HOME: at('home'),
  RESTIC_PASSWORD: 'bench',
  RESTIC_REPOSITORY: at('restic'),
  RESTIC_CACHE_DIR: at('restic-cache'),
});
const larder = (repo, ...args) => [process.execPath, PROGRAM, '-q', '-r', repo, ...args];
const discarded = (command) => ['sh', '-c', '"$@" > /dev/null', 'sh', ...command];

shell('tar --posix -C "$1" -cf "$2" .', folder, at('tree.tar'));
shell('restic -q init && restic -q backup "$1"', folder);
for (const name of ['disk', 'tar'])
  shell('"$@"', process.execPath, PROGRAM, '-q', 'init', at(name), '--name', name);

const rows = [];
async function compare(name, command, peerName, peer) {
  const [theirs, ours] = [await timed(peer), await timed(command)];
  const ratio = (ours.seconds / theirs.seconds).toFixed(2);
  rows.push([
    name,
    ours.seconds.toFixed(1),
    Math.round(ours.megabytes),
    peerName,
    theirs.seconds.toFixed(1),
    ratio,
  ]);
}

await compare(
  '`backup --tar`',
  larder('tar', 'backup', '--tar', at('tree.tar')),
  '`backup` of the folder',
  larder('disk', 'backup', folder),
);
for (const format of ['tar', 'zip']) {
  await compare(
    `\`restore --${format}\``,
    discarded(larder('disk', 'restore', 'latest', '-', `--${format}`)),
    `\`restic dump -a ${format}\``,
    discarded(['restic', '-q', 'dump', '-a', format, 'latest', folder]),
  );
}
console.log(`${describeMachine()}\n`);
printTable(['command', 'seconds', 'peak MB', 'beside', 'seconds', 'ratio'], rows);
