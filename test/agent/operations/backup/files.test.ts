import { once } from 'node:events';
import fs from 'node:fs';
import net from 'node:net';
import os from 'node:os';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { machine, newRepository, PROGRAM, writeTree } from '../../../support/larder.js';
import { noise, scratch } from '../../../support/scratch.js';
import { bytesOf, entriesIn, pathsIn, save, tick } from './saved.js';
import { shell } from './system.js';

const MiB = 2 ** 20;
const treeOf = (files) => writeTree(`${scratch()}/t`, files);

/** Runs `act` just before each call of a function of `node:fs`, to change a file at an exact moment. */
function before(name, act) {
  const real = fs[name];
  const spy = vi.spyOn(fs, name).mockImplementation((...args) => (act(...args), real(...args)));
  onTestFinished(() => spy.mockRestore());
}
const isOpenAs = (fd, file) => fs.fstatSync(fd).ino === fs.statSync(file).ino;

describe('hard links', () => {
  it('are read once, and stay linked when their first name is renamed or excluded', async () => {
    const { repository } = await newRepository();
    const tree = treeOf({ 'a/small': noise(1000), 'a/large': noise(5 * MiB) });
    shell('cp -al a b; cp -al a c', tree);
    await tick();
    const groups = async () => {
      const entries = Object.entries(await entriesIn(repository, 'latest::t'));
      const files = entries.filter(([, { content }]) => content);
      const ids = files.map(([, { linkGroup }]) => linkGroup.toString('hex'));
      return ids.map((id) => ids.indexOf(id));
    };
    expect(await save(repository, tree)).toMatchObject({ files: 6, bytesRead: 5 * MiB + 1000 });
    expect(await groups()).toEqual([0, 1, 0, 1, 0, 1]);
    expect((await save(repository, tree)).bytesRead).toBe(0);
    fs.renameSync(`${tree}/a`, `${tree}/z`);
    await save(repository, tree, { excludes: ['b/small'] });
    expect(await groups()).toEqual([0, 0, 2, 0, 2]);
  });

  it.each([
    ['grew', 'echo more >> a', 0],
    ['was rewritten', 'echo > a', 1],
    ['is another file by now', 'echo more >> a; rm a; echo new > a; ln z ../twin', 1],
  ])('to a file that %s between its names', async (_, change, problems) => {
    const { repository } = await newRepository();
    const tree = treeOf({ a: 'a line', 'm/f': '' });
    shell('ln a z', tree);
    before('readdirSync', (folder) => folder === `${tree}/m` && shell(change, tree));
    expect((await save(repository, tree)).problems).toHaveLength(problems);
    const { a, z } = await entriesIn(repository, 'latest::t');
    if (problems === 0) expect(z).toEqual({ ...a, name: z.name });
  });

  it.each(['removed', 'replaced'])(
    'keep their content when the first name is %s mid-backup',
    async (fate) => {
      const { repository } = await newRepository();
      const tree = treeOf({ a: noise(1000), other: 'other' });
      shell('ln a b; ln a c; mv other ..', tree);
      before('openSync', (file) => {
        if (file === `${tree}/a`) shell(fate === 'removed' ? 'rm a' : 'mv ../other a', tree);
      });
      const { problems } = await save(repository, tree);
      expect(problems.map(({ path }) => path)).toEqual(fate === 'removed' ? [`${tree}/a`] : []);
      const { b, c } = await entriesIn(repository, 'latest::t');
      expect(c).toMatchObject({ linkGroup: b.linkGroup, content: { size: 1000 } });
      expect(await bytesOf(repository, 'latest::t/c')).toEqual(noise(1000));
    },
  );
});

it('reads only the data of a 100 GiB file that is nearly all hole', async () => {
  const { repository } = await newRepository();
  const tree = treeOf({ disk: 'start' });
  const [fd, middle] = [fs.openSync(`${tree}/disk`, 'r+'), 2 ** 36 + 12345];
  fs.writeSync(fd, noise(MiB), 0, MiB, middle);
  fs.ftruncateSync(fd, 100 * 2 ** 30);
  fs.closeSync(fd);
  const { bytes, bytesRead } = await save(repository, tree);
  expect(bytes).toBe(100 * 2 ** 30);
  expect(bytesRead).toBeLessThan(2 * MiB);
  const around = await bytesOf(repository, 'latest::t/disk', {
    start: middle - 9000,
    end: middle + MiB + 9000,
  });
  expect(around.equals(Buffer.concat([Buffer.alloc(9000), noise(MiB), Buffer.alloc(9000)]))).toBe(true);
});

describe.each([1000, 5 * MiB])('a file of %i bytes', (size) => {
  it('that shrinks while it is read is read again', async () => {
    const { repository } = await newRepository();
    const file = `${treeOf({ file: noise(size) })}/file`;
    before(
      'readSync',
      (fd) => isOpenAs(fd, file) && fs.statSync(file).size === size && fs.truncateSync(file, 500),
    );
    expect((await save(repository, file)).problems).toEqual([]);
    expect(await bytesOf(repository, 'latest::file')).toEqual(noise(500));
  });

  it('that never stops growing is saved with no problem, and read again next time', async () => {
    const { repository } = await newRepository();
    const file = `${treeOf({ file: noise(size) })}/file`;
    let grows = true;
    before(
      'readSync',
      (fd, ...rest) => grows && rest[3] === 0 && isOpenAs(fd, file) && fs.appendFileSync(file, 'more'),
    );
    expect((await save(repository, file)).problems).toEqual([]);
    expect((await bytesOf(repository, 'latest::file')).subarray(0, size).equals(noise(size))).toBe(true);
    grows = false;
    await save(repository, file);
    expect((await bytesOf(repository, 'latest::file')).equals(fs.readFileSync(file))).toBe(true);
  });

  it('that becomes a FIFO is skipped without a hang', async () => {
    const { repository } = await newRepository();
    const tree = treeOf({ file: noise(size), sibling: 'x' });
    before('openSync', (file) => file === `${tree}/file` && shell('rm file; mkfifo file', tree));
    expect(await save(repository, tree)).toMatchObject({ files: 1, problems: [{ kind: 'skipped' }] });
  });
});

it('saves a small file that has grown large since it was listed', async () => {
  const { repository } = await newRepository();
  const tree = treeOf({ file: 'small' });
  let grown = false;
  before('openSync', (file) => {
    if (file !== `${tree}/file` || grown) return;
    grown = true;
    fs.writeFileSync(file, noise(9 * MiB));
  });
  expect(await save(repository, tree)).toMatchObject({ bytes: 9 * MiB, problems: [] });
});

it('sees an edit that keeps size and mtime, made at once after a backup', async () => {
  const { repository } = await newRepository();
  const file = `${treeOf({ file: '' })}/file`;
  for (const [round, content] of ['one', 'two', 'six', 'ten'].entries()) {
    fs.writeFileSync(file, content);
    fs.utimesSync(file, 1000, 1000);
    if (round % 2) await tick();
    const { id } = await save(repository, file);
    expect(String(await bytesOf(repository, `${id}::file`))).toBe(content);
  }
});

it.runIf(fs.existsSync('/proc/sys/kernel/ostype'))('saves a file that reports no size', async () => {
  const { repository } = await newRepository();
  await save(repository, '/proc/sys/kernel/ostype');
  expect(String(await bytesOf(repository, 'latest::ostype'))).toBe('Linux\n');
});

it.each([0, 4096])('names a long file whose size stays at %i, and saves no part of it', async (size) => {
  const { repository } = await newRepository();
  const tree = treeOf({ file: noise(size), sibling: 'x' });
  const real = fs.readSync;
  const spy = vi
    .spyOn(fs, 'readSync')
    .mockImplementation((fd, ...rest) => (isOpenAs(fd, `${tree}/file`) ? rest[2] : real(fd, ...rest)));
  onTestFinished(() => spy.mockRestore());
  const problems = [{ path: `${tree}/file`, kind: 'skipped' }];
  expect(await save(repository, tree)).toMatchObject({ files: 1, problems });
});

it('with --ref reads nothing of a fresh copy, yet saves its own links and modes', async () => {
  const { repository } = await newRepository();
  const tree = treeOf({ 'a/one': noise(3 * MiB), two: 'two' });
  await save(repository, tree);
  shell('cp -a t copy; chmod 600 copy/two; ln copy/two copy/z', `${tree}/..`);
  expect((await save(repository, `t:${tree}/../copy`, { ref: 'latest' })).bytesRead).toBe(0);
  const { two, z } = await entriesIn(repository, 'latest::t');
  expect([z.mode, z.linkGroup.equals(two.linkGroup)]).toEqual([0o600, true]);
  expect((await bytesOf(repository, 'latest::t/a/one')).equals(noise(3 * MiB))).toBe(true);
});

it('saves owners by name too, or by number only, whatever the cache holds', async () => {
  const { repository } = await newRepository();
  const tree = treeOf({ file: 'x' });
  await tick();
  for (const numericOwner of [false, true, false]) {
    const { id } = await save(repository, tree, { numericOwner });
    const user = numericOwner ? undefined : os.userInfo().username;
    expect(Object.values(await entriesIn(repository, id)).map((entry) => entry.user)).toEqual([user, user]);
  }
});

it('saves paths of over 4,096 bytes, and the rules found down there', async () => {
  const { repository } = await newRepository();
  const tree = treeOf({ z: 'z' });
  const name = 'd'.repeat(255);
  const script = `for i in {1..40}; do mkdir ${name}; cd ${name}; done
    echo deep > file; ln -s file link; touch skip; echo skip > .larderignore`;
  shell(script, tree);
  expect(await save(repository, tree)).toMatchObject({ files: 4, excluded: 1, problems: [] });
  expect(String(await bytesOf(repository, `latest::t/${`${name}/`.repeat(40)}file`))).toBe('deep\n');
});

it('names the sockets that it leaves out, with no alarm', async () => {
  const { repository, warnings } = await newRepository();
  const tree = treeOf({ a: 'a' });
  for (const name of ['one', 'two']) {
    const server = net.createServer().listen(`${tree}/${name}`);
    onTestFinished(() => void server.close());
    await once(server, 'listening');
  }
  expect(await save(repository, tree)).toMatchObject({
    files: 1,
    problems: [],
    excludedByDefault: { length: 2 },
  });
  expect(warnings).toEqual([]);
});

it('works without the C library, and says once what it could not keep', async () => {
  const { repository, machine: host } = await newRepository();
  shell('mkdir t u; echo a > t/a; ln t/a t/b; truncate -s 20M t/sparse; echo end >> t/sparse', host.folder);
  const { status, stderr } = await host.start(['backup', 't', 'u'], { env: { LARDER_NO_LIBC: '1' } }).done;
  expect([status, stderr]).toEqual([0, expect.stringMatching(/^warning: Extended attributes[^\n]*\n$/)]);
  const { a, b, sparse } = await entriesIn(repository, 'latest::t');
  expect([b.linkGroup, b.user]).toEqual([a.linkGroup, os.userInfo().username]);
  expect(sparse.content.refs.subarray(0, 16)).toEqual(Buffer.alloc(16));
});

it('takes arguments and a working directory that are not UTF-8', async () => {
  const { repository, machine: host } = await newRepository();
  const script = String.raw`mkdir -p $'\xfd/\xfe'; cd $'\xfd'; touch $'\xfe/\xfe' $'\xfe/\xff'; echo $'\xfd' > $'\xfc'
    touch $'\xfe/\xfd'; "${process.execPath}" "${PROGRAM}" backup $'\xfe' -e $'\xff' --excludes-from $'\xfc'`;
  shell(script, host.folder, { env: host.env, stdio: 'pipe' });
  expect(await pathsIn(repository, 'latest')).toEqual(['\xfe', '\xfe/\xfe']);
});

it('refuses a source it cannot save before it sets anything up', async () => {
  const host = machine();
  shell('mkdir t; mkfifo pipe', host.folder);
  for (const [source, message] of [
    ['missing', /no such file/],
    ['pipe', /NAME:-/],
    ['disk.img:t', /an image is a file or a block device/],
  ]) {
    expect(await host.run('backup', 't', source)).toMatchObject({
      status: 1,
      stderr: expect.stringMatching(message),
    });
  }
  expect(fs.existsSync(host.home)).toBe(false);
});
