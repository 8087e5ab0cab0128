// What browsing a large tree on MinIO downloads, counted by a proxy: listings and manifests included.
// Usage: node test/bench/browse.js [FOLDER]   (default: the Linux tree)
import fs from 'node:fs';
import path from 'node:path';
import { startProxy } from '../support/fault-proxy.js';
import { newTree } from './corpus.js';
import { printTable, PROGRAM, remove, shell, startMinio, timed, work } from './measure.js';

const SAMPLES = 20;
const tree = process.argv[2] ?? newTree();
const home = path.join(work, 'home');
const proxy = await startProxy((await startMinio()).endpoint);

async function larder(...args) {
  const first = proxy.requests.length;
  const { stdout } = await timed([process.execPath, PROGRAM, ...args], { env: { LARDER_HOME: home } });
  const requests = proxy.requests.slice(first);
  return {
    stdout,
    requests: requests.length,
    bytes: requests.reduce((sum, { received }) => sum + received, 0),
  };
}

const rows = [];
const record = (label, { bytes, requests }) => rows.push([label, `${Math.ceil(bytes / 1000)} kB`, requests]);

async function coldThenWarm(label, ...args) {
  remove(path.join(home, 'cache'));
  for (const state of ['empty', 'warm']) record(`${label}, ${state} cache`, await larder(...args));
}

const small = shell(
  'cd "$1"; find . -type f -size +1k -size -20k -printf "%P\\n" | sort | sed -n 1~20p',
  tree,
)
  .trim()
  .split('\n');
const files = Array.from(
  { length: SAMPLES },
  (_, at) => small[Math.floor(((at + 0.5) * small.length) / SAMPLES)],
);
await larder('init', 's3://bench/browse', '--no-save-key', '--endpoint', proxy.endpoint);
const old = JSON.parse((await larder('backup', `tree:${tree}`, '-e', `/${files[5]}`, '--json')).stdout).id;
await larder('backup', `tree:${tree}`);

const fetches = [];
for (const file of files) {
  const target = path.join(work, 'restored');
  fetches.push(await larder('restore', `latest::tree/${file}`, target));
  if (!fs.readFileSync(path.join(target, path.basename(file))).equals(fs.readFileSync(path.join(tree, file))))
    throw new Error(`${file} came back different.`);
  remove(target);
}
fetches.sort((a, b) => a.bytes - b.bytes);
record(`\`restore\` of one small file, warm cache: median of ${SAMPLES}`, fetches[SAMPLES / 2]);
record('the same: the most', fetches.at(-1));
await coldThenWarm('`diff` with one file changed', 'diff', old, 'latest');
await coldThenWarm('`find` in both snapshots', 'find', path.basename(files[0]));
printTable(['', 'downloaded', 'requests'], rows);
await proxy.close();
