import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import path from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { initRepository } from '../../agent/operations/setup/init.js';
import { openRepository } from '../../agent/repository/open/open.js';
import { scratch } from './scratch.js';
import { withSeededKeys } from './seed.js';
import { UNDER_WINE } from './tools.js';

export const PROGRAM = new URL('../../dist/larder.js', import.meta.url).pathname;

const WINE = new URL('wine.sh', import.meta.url).pathname;

/** A machine with a home of its own, which runs the built program. Its commands start in `folder`. */
export function machine(environment = {}, { windows = UNDER_WINE } = {}) {
  const folder = scratch();
  const home = path.join(folder, 'home');
  const env = { ...process.env, HOME: folder, LARDER_HOME: home, ...environment };

  /** `done` gives status, signal, stdout, stderr and stdout's `bytes`. Options: input, env, and those of spawn. */
  function start(args, { input, env: more, ...options } = {}) {
    const child = spawn(...(windows ? [WINE, args] : [process.execPath, [PROGRAM, ...args]]), {
      cwd: folder,
      env: { ...env, ...more },
      ...options,
    });
    // It must be gone before its folder is removed.
    onTestFinished(async () => void (child.kill('SIGKILL') && (await once(child, 'exit'))));
    const [out, err] = [[], []];
    child.stdout?.on('data', (bytes) => out.push(bytes));
    child.stderr?.on('data', (bytes) => err.push(bytes));
    child.stdin?.on('error', () => {});
    if (input !== null) child.stdin?.end(input);
    const done = new Promise((resolve, reject) => {
      child.on('error', reject).on('close', (status, signal) => {
        const bytes = Buffer.concat(out);
        resolve({ status, signal, bytes, stdout: bytes.toString(), stderr: Buffer.concat(err).toString() });
      });
    });
    return { child, done };
  }

  const run = (...args) => start(args).done;

  /** Runs a command that must succeed, and returns its JSON. */
  async function json(...args) {
    const { status, stdout, stderr } = await run('--json', ...args);
    expect(status, stderr).toBe(0);
    return JSON.parse(stdout);
  }

  return { folder, home, env, start, run, json, path: (...parts) => path.join(folder, ...parts) };
}

/**
 * A new repository, opened in this process, which is much quicker than running the program. It is in a
 * directory unless `repo` is given; `machine` has its profile; `wrap` can put a store around the real one.
 */
export async function newRepository({ wrap = (store) => store, ...options } = {}) {
  const owner = machine();
  const warnings = [];
  const opening = { home: owner.home, onWarning: (message) => warnings.push(message) };
  await withSeededKeys(() =>
    initRepository({ repo: owner.path('repo'), saveKey: false, ...options, ...opening }),
  );
  const opened = await openRepository({ ...opening, passphrase: options.passphrase }, 'full');
  onTestFinished(() => opened.store.close());
  return { repository: { ...opened, store: wrap(opened.store) }, machine: owner, warnings };
}

/** Writes `{ 'a/b.txt': content }` below `folder`, and returns `folder`. */
export function writeTree(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(path.dirname(path.join(folder, name)), { recursive: true });
    fs.writeFileSync(path.join(folder, name), content);
  }
  return folder;
}
