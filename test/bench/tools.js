// Each tool as a user would run it: its defaults, with encryption. `make(folder, endpoint)` gives a new
// repository, in `folder` or else on S3; sources are backed up by their last name, from their parent.
import fs from 'node:fs';
import path from 'node:path';
import { PROGRAM, timed } from './measure.js';

const inParent = (source, env) => ({ env, cwd: path.dirname(source) });

export async function larder(folder, endpoint) {
  const env = { LARDER_HOME: `${folder}/home` };
  const run = (...args) => timed([process.execPath, PROGRAM, ...args], { env });
  await run(
    'init',
    ...(endpoint ? [`s3://bench/${path.basename(folder)}`, '--endpoint', endpoint] : [`${folder}/repo`]),
  );
  return {
    run,
    backup: (source) => run('backup', source, '--json'),
    restore: (target) => run('restore', 'latest', target),
  };
}

export async function restic(folder, endpoint) {
  const env = {
    RESTIC_PASSWORD: 'bench',
    RESTIC_CACHE_DIR: `${folder}/cache`,
    RESTIC_REPOSITORY: endpoint ? `s3:${endpoint}/bench/${path.basename(folder)}` : `${folder}/repo`,
  };
  await timed(['restic', 'init'], { env });
  return {
    backup: (source) => timed(['restic', 'backup', '-q', path.basename(source)], inParent(source, env)),
    restore: (target) => timed(['restic', 'restore', '-q', 'latest', '--target', target], { env }),
  };
}

async function borg(folder, endpoint) {
  if (endpoint) return undefined;
  const env = { BORG_PASSPHRASE: 'bench', BORG_BASE_DIR: `${folder}/home`, BORG_REPO: `${folder}/repo` };
  fs.mkdirSync(folder, { recursive: true });
  await timed(['borg', 'init', '--encryption', 'repokey'], { env });
  let archives = 0;
  return {
    backup: (source) =>
      timed(
        ['borg', 'create', '--compression', 'zstd,3', `::${++archives}`, path.basename(source)],
        inParent(source, env),
      ),
    restore: (target) => timed(['borg', 'extract', `::${archives}`], { env, cwd: target }),
  };
}

/** The floor: no deduplication, no encryption, and a whole archive each time. */
async function tar(folder, endpoint) {
  if (endpoint) return undefined;
  fs.mkdirSync(`${folder}/repo`, { recursive: true });
  const script = (text, ...args) => ['bash', '-eo', 'pipefail', '-c', text, 'bash', ...args];
  let archives = 0;
  return {
    backup: (source) =>
      timed(
        script('tar -c "$1" | zstd -q -3 -T0 >"$2"', path.basename(source), `${folder}/repo/${++archives}`),
        inParent(source),
      ),
    restore: (target) =>
      timed(script('zstd -dc <"$1" | tar -x', `${folder}/repo/${archives}`), { cwd: target }),
  };
}

export const TOOLS = { larder, restic, borg, tar };
