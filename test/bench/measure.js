// What the benchmarks share: a work folder, timed commands and Markdown tables.
import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { isolateEnvironment } from '../support/isolation.js';

export const PROGRAM = new URL('../../dist/larder.js', import.meta.url).pathname;
const CEPH = new URL('../../.ci/ceph.sh', import.meta.url).pathname;
const CEPH_PORT = 17580;

isolateEnvironment();

/** Removed at exit. */
export const work = fs.mkdtempSync(path.join(os.tmpdir(), 'larder-bench-'));
const ceph = path.join(work, 'ceph');
process.on('SIGINT', () => process.exit(1));
process.on('exit', () => {
  stopCeph();
  remove(work);
});

/** Runs a script, whose arguments are $1, $2 and so on. */
export function shell(script, ...args) {
  return execFileSync('bash', ['-eo', 'pipefail', '-c', script, 'bash', ...args], {
    encoding: 'utf8',
    stdio: ['ignore', 'pipe', 'inherit'],
  });
}

export function remove(...paths) {
  shell('rm -rf "$@"', ...paths);
}

export function sizeOf(place) {
  return Number(
    shell(`find "$1" -type f -printf '%s\\n' | awk '{ sum += $1 } END { printf "%.0f", sum }'`, place),
  );
}

/** Returns the endpoint of a new Ceph gateway with an empty bucket named `bench`. */
export async function startCeph() {
  shell('"$@"', CEPH, 'start', ceph, String(CEPH_PORT));
  const endpoint = `http://127.0.0.1:${CEPH_PORT}`;
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED = 'true';
  const { S3 } = await import('@aws-sdk/client-s3');
  const client = new S3({ endpoint, forcePathStyle: true });
  await client.createBucket({ Bucket: 'bench' });
  // The gateway makes its data pool at the first write, which no tool should be charged for.
  await client.putObject({ Bucket: 'bench', Key: 'first', Body: 'x' });
  client.destroy();
  return endpoint;
}

export function stopCeph() {
  if (fs.existsSync(ceph)) shell('"$@"', CEPH, 'stop', ceph);
}

/** Wall seconds and peak megabytes of a command that must succeed. Earlier writes are flushed first. */
export async function timed(command, { env, cwd } = {}) {
  const report = path.join(work, 'time');
  shell('sync');
  const started = performance.now();
  const child = spawn('/usr/bin/time', ['-f', '%M', '-o', report, ...command], {
    cwd,
    env: { ...process.env, ...env },
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let [stdout, stderr] = ['', ''];
  child.stdout.on('data', (text) => (stdout += text));
  child.stderr.on('data', (text) => (stderr += text));
  const [status] = await once(child, 'close');
  const seconds = (performance.now() - started) / 1000;
  if (status !== 0) throw new Error(`${command.join(' ')} exited with ${status}: ${stderr}`);
  return { seconds, megabytes: (Number(fs.readFileSync(report, 'utf8')) * 1024) / 1e6, stdout };
}

export function median(values) {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function printTable(heading, rows) {
  const rule = heading.map((_, at) => (at === 0 ? '---' : '--:'));
  for (const row of [heading, rule, ...rows]) console.log(`| ${row.join(' | ')} |`);
  console.log();
}

export function describeMachine() {
  const memory = Math.round(os.totalmem() / 2 ** 30);
  return `${os.availableParallelism()} cores (${os.cpus()[0].model}), ${memory} GiB, Node ${process.versions.node}`;
}
