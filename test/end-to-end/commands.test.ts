import fs from 'node:fs';
import { describe, expect, it } from 'vitest';
import { machine, newRepository, writeTree } from '../support/larder.js';
import { s3Location } from '../support/s3.js';
import { describeTree } from '../support/tree.js';
import { UNDER_WINE } from '../support/tools.js';
import { sampleTree } from './sample.js';

const ONE_LINE = /^error: [^\n]+\n$/;

describe('a new user', () => {
  it.skipIf(UNDER_WINE)(
    'backs up with nothing configured, and is told where the repository and the key are',
    async () => {
      const user = machine({ LARDER_HOME: '' });
      sampleTree(user.path('data'));
      const { status, stderr } = await user.run('backup', 'data');
      expect(status).toBe(0);
      expect(stderr).toContain(user.path('.local/share/larder/repository'));
      expect(stderr).toContain('Without the key the data is lost');
      const [key] = /\/\S+\.key/.exec(stderr);
      expect(key).toContain(user.path('.config/larder'));
      expect(fs.statSync(key).mode & 0o777).toBe(0o600);
      await user.json('restore', 'latest', 'out');
      expect(describeTree(user.path('out/data'))).toEqual(describeTree(user.path('data')));
    },
  );

  it('gets an error, and no new repository, for a mistyped repository or source', async () => {
    const user = machine();
    writeTree(user.path('data'), { a: 'a' });
    for (const args of [['-r', 'backpus', 'data'], ['-r', user.path('no/where'), 'data'], ['dtaa']]) {
      expect(await user.run('backup', ...args)).toMatchObject({
        status: 1,
        stderr: expect.stringMatching(ONE_LINE),
      });
    }
    expect(fs.readdirSync(user.folder)).toEqual(['data']);
  });

  it.each([
    [['bakup']],
    [['backup']],
    [['list', '--frobnicate']],
    [['init', '--bundle-size', '0']],
    [['list', '--ns', '../x']],
  ])('gets status 2 and one line for %j', async (args) => {
    expect(await machine().run(...args)).toMatchObject({
      status: 2,
      stdout: '',
      stderr: expect.stringMatching(ONE_LINE),
    });
  });

  it('finds the version, and examples in the help', async () => {
    const user = machine();
    const { version } = JSON.parse(fs.readFileSync(new URL('../../package.json', import.meta.url), 'utf8'));
    expect((await user.run('--version')).stdout).toBe(`${version}\n`);
    expect((await user.run('help', 'restore')).stdout).toMatch(/Examples:\n {2}larder restore/);
  });
});

it('restores from S3 on a machine that has only the URL and the key', async () => {
  const { url, endpoint } = s3Location();
  const [old, fresh] = [machine(), machine({ AWS_ENDPOINT_URL: endpoint })];
  const data = sampleTree(old.path('data'));
  await old.json('init', url, '--endpoint', endpoint, '--no-save-key');
  const saved = await old.run('backup', data, '--tag', 'first', '--json');
  // Cron mails whatever reaches standard error.
  expect(saved).toMatchObject({ status: 0, stderr: '' });
  const { id, snapshot, files } = JSON.parse(saved.stdout);
  expect(files).toBe(10);
  await old.json('key', 'export', fresh.path('key'));
  expect(fs.readFileSync(old.path('home/profiles/default.json'), 'utf8')).not.toContain('testsecret');
  fs.rmSync(old.home, { recursive: true });

  expect(await fresh.json('list', '-r', url)).toEqual([
    {
      id,
      snapshot,
      group: expect.stringMatching(/^host\//),
      time: expect.any(String),
      series: expect.stringMatching(/^[0-9a-f]{16}$/),
      complete: true,
      protected: false,
    },
  ]);
  expect(await fresh.run('restore', '-r', url, 'latest', 'out')).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('no key'),
  });
  expect(await fresh.json('import', url, '--key', 'key')).toMatchObject({ snapshots: 1 });
  expect(await fresh.json('list')).toMatchObject([{ id, tags: ['first'], files }]);
  await fresh.json('restore', id.slice(0, 8), 'out');
  expect(describeTree(fresh.path('out/data'))).toEqual(describeTree(data));
  expect(await fresh.json('check', '--full')).toMatchObject({ ok: true, snapshots: 1 });
});

it('never makes a repository over another, over orphaned backups, or among other files', async () => {
  const { machine: user } = await newRepository();
  const config = fs.readFileSync(user.path('repo/config'));
  writeTree(user.folder, { 'orphans/bundles/data/x': '', 'papers/thesis.tex': '' });
  for (const [place, message] of [
    ['repo', 'already a repository'],
    ['orphans', 'no config'],
    ['papers', 'not empty'],
  ]) {
    expect(await user.run('init', place)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining(message),
    });
  }
  expect(fs.readFileSync(user.path('repo/config'))).toEqual(config);
  expect(fs.readdirSync(user.path('papers'))).toEqual(['thesis.tex']);
});

it.skipIf(UNDER_WINE)('uses the first profile unless another is named', async () => {
  const { machine: user } = await newRepository();
  await user.json('init', 'disk', '--name', 'archive');
  expect((await user.json('config')).url).toBe(user.path('repo'));
  expect((await user.json('config', '-r', 'archive')).url).toBe(user.path('disk'));
  const named = await user.start(['config'], {
    env: { LARDER_REPO: 'archive', LARDER_OUTPUT_FORMAT: 'json' },
  }).done;
  expect(JSON.parse(named.stdout).url).toBe(user.path('disk'));
  await user.json('profile', 'remove', 'default');
  expect(await user.json('profile', 'list')).toMatchObject([{ name: 'archive' }]);
  expect(fs.readdirSync(user.path('home/keys'))).toHaveLength(2);
});

it.skipIf(UNDER_WINE)(
  'says so when a new profile is not the default, and gives hints that name it',
  async () => {
    const user = machine();
    expect((await user.run('init', 'first')).stdout).not.toContain('-r ');
    const notice = `The default repository is still ${user.path('first')}.`;
    const { stdout } = await user.run('init', 'second');
    expect(stdout).toContain(notice);
    await user.json(.../larder (.+ export) FILE/.exec(stdout)[1].split(' '), 'second.key');
    expect((await user.run('import', 'second', '--key', 'second.key')).stdout).toContain(notice);
  },
);

it('does not suggest a new repository where a known one has gone', async () => {
  const user = machine();
  await user.json('init', 'disk');
  fs.renameSync(user.path('disk'), user.path('away'));
  fs.mkdirSync(user.path('disk'));
  const { status, stderr } = await user.run('list');
  expect([status, stderr]).toEqual([1, expect.stringContaining('check that its disk is mounted')]);
  expect(stderr).not.toContain('init');
});

it('changes settings for new data, and keeps old data readable', async () => {
  const { machine: user } = await newRepository();
  const data = sampleTree(user.path('data'));
  const { id } = await user.json('backup', data);
  const changed = await user.run('config', '--chunker', 'fastcdc/16', '--compression', 'none', '--json');
  expect(changed.stderr).toContain('deduplicate');
  expect(JSON.parse(changed.stdout)).toMatchObject({
    chunker: 'fastcdc/16',
    compression: 'none',
    generation: 2,
  });
  expect((await user.json('backup', data, '--full')).bytesUploaded).toBeGreaterThan(900_000);
  await user.json('restore', `${id}::data`, 'out');
  expect(describeTree(user.path('out'))).toEqual(describeTree(data));
});

it('imports an unencrypted repository with no key, and sends it nothing before that', async () => {
  const { machine: owner } = await newRepository({ encrypted: false });
  const other = machine();
  writeTree(other.path('data'), { note: 'in the clear' });
  const refused = await other.run('backup', '-r', owner.path('repo'), 'data');
  expect(refused).toMatchObject({ status: 1, stderr: expect.stringContaining('not encrypted') });
  await other.json('import', owner.path('repo'), '--no-encryption');
  await other.json('backup', 'data');
  expect((await owner.run('restore', 'latest::data/note', '-')).stdout).toBe('in the clear');
});

it.runIf(fs.existsSync('/dev/full') && !UNDER_WINE)('fails if its output cannot be written', async () => {
  const { machine: user } = await newRepository();
  const full = fs.openSync('/dev/full', 'w');
  const outcome = await user.start(['config'], { stdio: ['ignore', full, 'pipe'] }).done;
  fs.closeSync(full);
  expect(outcome).toMatchObject({ status: 1, stderr: expect.stringMatching(ONE_LINE) });
});
