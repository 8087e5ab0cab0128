import { once } from 'node:events';
import fs from 'node:fs';
import { expect, it } from 'vitest';
import { writeTree } from '../../../support/larder.js';
import { noise } from '../../../support/scratch.js';
import { flipByte } from '../../../support/tree.js';
import { lines, shelf } from '../../operations/browse/fixture.js';

it('lists, describes, searches and compares with every data bundle gone', async () => {
  const big = noise(5000);
  const { machine, source, save, bundles } = await shelf({
    'a/one.txt': big,
    'a/copy': big,
    'b.txt': 'first',
  });
  fs.symlinkSync('b.txt', `${source}/link`);
  fs.chmodSync(`${source}/b.txt`, 0o4751);
  const first = await save();
  fs.rmSync(`${source}/link`);
  const second = await save({ 'b.txt': 'second', 'c/new': '' });
  for (const bundle of bundles('data')) fs.rmSync(bundle);
  const text = async (...args) => {
    const { status, stdout, stderr } = await machine.run(...args);
    expect(status, stderr).toBe(0);
    return lines(stdout);
  };

  expect(await text('ls', '--tree', `${first}::src`)).toEqual([
    '├── a/',
    '│   ├── copy',
    '│   └── one.txt',
    '├── b.txt',
    '└── link',
  ]);
  expect(await text('ls', '-l', `${first}::src`)).toEqual([
    expect.stringMatching(/^drwx.* 9\.8 KiB .*Z {2}a$/),
    expect.stringMatching(/^-rwsr-x--x .* 5 B .*Z {2}b\.txt$/),
    expect.stringMatching(/^l.* link -> b\.txt$/),
  ]);
  const all = await machine.json('ls', '-R');
  expect(all.map(({ path }) => path)).toEqual([
    'src',
    'src/a',
    'src/a/copy',
    'src/a/one.txt',
    'src/b.txt',
    'src/c',
    'src/c/new',
  ]);
  expect(all[3]).toMatchObject({ name: 'one.txt', type: 'file', size: 5000 });
  expect(await machine.json('info')).toMatchObject({ snapshots: 2, groups: 1, bytes: 20_011 });
  expect(await machine.json('info', 'latest')).toMatchObject({ id: second, files: 4, bytes: 10_006 });
  expect(await machine.json('info', 'latest::src/a')).toMatchObject({
    type: 'directory',
    files: 2,
    size: 10_000,
  });
  expect(await text('find', 'link')).toEqual([expect.stringContaining(`${first.slice(0, 8)}::src/link`)]);
  expect(await machine.json('versions', `${source}/b.txt`)).toMatchObject([
    { id: first, size: 5, path: 'src/b.txt' },
    { id: second, size: 6, snapshots: [second] },
  ]);
  expect(await text('diff', first, second)).toEqual(['M src/b.txt', '+ src/c/', '+ src/c/new', '- src/link']);
  expect(await machine.json('duplicates', 'latest')).toEqual([
    { size: 5000, wasted: 5000, files: [{ path: 'src/a/copy' }, { path: 'src/a/one.txt' }] },
  ]);
});

it('shows odd names escaped, and takes them back as shown', async () => {
  const { machine, save, raw } = await shelf({ 'new\nline\x1b[31m': 'x' });
  fs.writeFileSync(raw('\xfe'), 'fe');
  await save();
  expect(lines((await machine.run('ls', 'latest::src')).stdout)).toEqual(['new\\nline\\x1b[31m', '\\xfe']);
  expect(await machine.json('info', 'latest::src/\\xfe')).toMatchObject({
    size: 2,
    pathBase64: Buffer.from('src/\xfe', 'latin1').toString('base64'),
  });
});

it('ends quietly when the reader of a listing leaves', async () => {
  const names = Array.from({ length: 1500 }, (_, at) => [`${'long'.repeat(50)}${at}`, '']);
  const { machine, save } = await shelf(Object.fromEntries(names));
  await save();
  const { child, done } = machine.start(['ls', '-R']);
  await once(child.stdout, 'data');
  child.stdout.destroy();
  expect(await done).toMatchObject({ status: 0, stderr: expect.stringMatching(/^Using snapshot .*\n$/) });
});

it('says in one line what is wrong with a path or a pattern', async () => {
  const { machine, save } = await shelf({ a: '' });
  await save();
  for (const [args, status, message] of [
    [['ls', 'latest::a'], 1, "starts with an archive's name: src"],
    [['versions', 'src/b'], 1, 'No snapshot has "src/b"'],
    [['find', '[a'], 2, 'malformed'],
  ]) {
    const result = await machine.run(...args);
    expect([result.status, result.stdout, lines(result.stderr)]).toEqual([
      status,
      '',
      [expect.stringContaining(message)],
    ]);
  }
});

it('searches the sound snapshots, and exits with 4, when another is damaged', async () => {
  const { machine, save, bundles } = await shelf({ wanted: 'old' });
  const broken = await save();
  const [bundle] = bundles('meta');
  const sound = await save({}, { sources: [writeTree(machine.path('other'), { wanted: 'new' })] });
  for (const copy of [bundle, bundle.replace('/meta/', '/copy/')]) flipByte(copy, -1);
  const { status, stdout, stderr } = await machine.run('find', 'wanted', '--json');
  expect(status).toBe(4);
  expect(JSON.parse(stdout)).toMatchObject([{ id: sound, path: 'other/wanted' }]);
  expect(stderr).toContain(`Damaged: ${broken.slice(0, 8)}::`);
});
