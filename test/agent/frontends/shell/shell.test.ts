import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { expect, it, onTestFinished, vi } from 'vitest';
import { withView } from '../../../../agent/operations/browse/view.js';
import { complete } from '../../../../agent/frontends/shell/complete.js';
import { Session } from '../../../../agent/frontends/shell/session.js';
import { splitWords } from '../../../../agent/frontends/shell/words.js';
import { PROGRAM } from '../../../support/larder.js';
import { filesIn } from '../../../support/tree.js';
import { FULL, lines, shelf } from '../../operations/browse/fixture.js';

const FILES = {
  'docs/a.pdf': 'a',
  'docs/my notes.txt': 'n',
  'docs/old/b.pdf': 'b',
  'pics/x.jpg': 'x',
  'pics/raw/y': 'y',
  'pics/raw/z': 'z',
};

async function opened() {
  const made = await shelf(FILES);
  await made.save();
  const script = (input) => made.machine.start(['shell', 'latest'], { input }).done;
  return { ...made, script, restored: (folder) => filesIn(made.machine.path(folder)).sort() };
}

it('restores what a script selects, and what a pattern matches in the current folder', async () => {
  const { script, restored } = await opened();
  const { status, stdout, stderr } = await script(`
    # Comments and blank lines are passed over.
    cd src/docs
    pwd
    ls
    find *.pdf --select
    select ../pics "my notes.txt"
    deselect ../pics/raw/y old/*
    list-selected
    restore-selected chosen
    restore matched --pattern *.pdf
    stat my\\ notes.txt
    exit
    restore never`);
  expect(status, stderr).toBe(0);
  const chosen = ['src/docs/a.pdf', 'src/docs/my notes.txt', 'src/pics/raw/z', 'src/pics/x.jpg'];
  expect(lines(stdout).slice(0, 10)).toEqual([
    ...['/src/docs', 'a.pdf', 'my notes.txt', 'old', '/src/docs/a.pdf', '/src/docs/old/b.pdf'],
    ...chosen.map((path) => `/${path}`),
  ]);
  expect(stdout).toMatch(/Path: +src\/docs\/my notes.txt\nType: +file\nSize: +1 byte/);
  expect(stdout).not.toContain('never');
  expect(restored('chosen')).toEqual(chosen);
  expect(restored('matched')).toEqual(['a.pdf', 'old/b.pdf']);
});

it('stops a script at the first command that fails', async () => {
  const { script, machine } = await opened();
  for (const [line, status] of [
    ['cd nowhere', 1],
    ['restore-selected out', 1],
    ['sl', 2],
  ]) {
    const result = await script(`${line}\nrestore out\n`);
    expect([result.status, lines(result.stderr)]).toEqual([
      status,
      [expect.stringMatching(/^Using snapshot/), expect.stringMatching(/^error/)],
    ]);
  }
  expect(fs.existsSync(machine.path('out'))).toBe(false);
});

it.runIf(FULL)('reads a script saved on Windows', async () => {
  const { script } = await opened();
  for (const encoding of ['utf8', 'utf16le'])
    expect(await script(Buffer.from('\ufeffcd src\r\npwd\r\n', encoding))).toMatchObject({
      status: 0,
      stdout: '/src\n',
    });
});

it.runIf(FULL)('refuses a script in a legacy code page, rather than misread its names', async () => {
  const { script } = await opened();
  expect(await script(Buffer.from('restore \xe4\n', 'latin1'))).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('not UTF-8'),
  });
});

it('splits words at unprotected spaces, and keeps the backslashes of escaped names', () => {
  expect(splitWords(String.raw`a "b c"d 'e\' f\ g \xfe h\\ ""`)).toEqual([
    'a',
    'b cd',
    'e\\',
    'f g',
    '\\xfe',
    'h\\\\',
    '',
  ]);
  expect(() => splitWords('cd "a')).toThrow('left open');
});

it('completes commands, options and paths', async () => {
  const { repository, machine } = await opened();
  const vocabulary = new Map([
    ['select', { options: [], isLocal: false }],
    ['restore', { options: ['--pattern'], isLocal: true }],
  ]);
  await withView(repository, {}, async (view) => {
    const session = new Session(view, await view.spot('latest::src'));
    const offered = async (line) => (await complete(session, vocabulary, line))[0];
    expect(await offered('se')).toEqual(['select ']);
    expect(await offered('select ')).toEqual(['docs/', 'pics/']);
    expect(await offered('select pics/../docs/m')).toEqual(['my\\ notes.txt ']);
    expect(await offered('select "docs/my n')).toEqual(['my notes.txt" ']);
    expect(await offered('select nowhere/')).toEqual([]);
    expect(await offered('restore x --p')).toEqual(['--pattern ']);
    expect(await offered(`restore ${machine.folder}/sr`)).toEqual(['src/']);
  });
});

it.runIf(FULL)('has Tab and history at a terminal, and goes on after a mistake', async () => {
  const { machine } = await opened();
  async function session(steps) {
    const command = `'${process.execPath}' '${PROGRAM}' shell latest`;
    const child = spawn('script', ['-qec', command, '/dev/null'], {
      env: { ...machine.env, TERM: 'xterm' },
    });
    onTestFinished(() => void child.kill());
    let screen = '';
    child.stdout.on('data', (text) => (screen += text));
    for (const [keys, shown] of [['', ':/> '], ...steps]) {
      child.stdin.write(keys);
      await vi.waitFor(() => expect(screen).toContain(shown), { timeout: 60_000 });
      screen = '';
    }
    child.stdin.write('\x04');
    expect(await once(child, 'close')).toEqual([0, null]);
  }
  await session([
    ['cd nowhere\r', 'There is no "nowhere"'],
    ['dropped', 'dropped'],
    ['\x03', ':/> '],
    ['cd src/d', 'src/d'],
    ['\t', 'ocs/'],
    ['\r', ':/src/docs> '],
  ]);
  await session([
    ['\x1b[A', 'cd src/docs/'],
    ['\r', ':/src/docs> '],
  ]);
});
