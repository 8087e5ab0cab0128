// Each tool as a user would run it: its defaults, with encryption. A tool keeps its key and cache in `folder`, and
// its repository there too, or else at `endpoint`. With `exists`, an earlier call made the repository.
import path from 'node:path';
import { PROGRAM, timed } from './measure.js';

export const bucketPath = (folder) => `bench/${path.basename(folder)}`;

export async function larder(folder, { endpoint, exists, program = PROGRAM } = {}) {
  const env = { LARDER_HOME: `${folder}/home`, ...(endpoint && { AWS_ENDPOINT_URL: endpoint }) };
  const url = endpoint ? `s3://${bucketPath(folder)}` : `${folder}/repo`;
  const command = (...args) => [process.execPath, program, ...(exists ? ['-r', url] : []), ...args];
  const run = (...args) => timed(command(...args), { env });
  if (!exists) await run('init', url, ...(program === PROGRAM ? ['--no-save-key'] : []));
  return {
    run,
    cache: `${folder}/home/cache`,
    backup: (source) => run('backup', source, '--json'),
    restore: (target) => timed(command('restore', 'latest', target), { env, flush: true }),
  };
}

export async function restic(folder, { endpoint, exists } = {}) {
  const env = {
    RESTIC_PASSWORD: 'bench',
    RESTIC_CACHE_DIR: `${folder}/cache`,
    RESTIC_REPOSITORY: endpoint ? `s3:${endpoint}/${bucketPath(folder)}` : `${folder}/repo`,
  };
  if (!exists) await timed(['restic', 'init'], { env });
  return {
    cache: env.RESTIC_CACHE_DIR,
    // By its last name, so that both tools restore it at the same place.
    backup: (source) =>
      timed(['restic', 'backup', '-q', path.basename(source)], { env, cwd: path.dirname(source) }),
    restore: (target) =>
      timed(['restic', 'restore', '-q', 'latest', '--target', target], { env, flush: true }),
  };
}
