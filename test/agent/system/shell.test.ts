import { spawnSync } from 'node:child_process';
import { describe, expect, it } from 'vitest';
import { shellFor } from '../../../agent/system/shell.js';

function run(script, onFailure) {
  const { file, args } = shellFor(script, process.platform, onFailure);
  const { status, stdout } = spawnSync(file, args, { encoding: 'utf8', input: 'typed' });
  return [status, stdout.trim().replaceAll('\n', ' ')];
}

describe.skipIf(process.platform === 'win32')('a script of several lines', () => {
  it.each([
    'false',
    'false; :',
    'false | cat',
    'false && echo no',
    'x=$(false)',
    'for i in 1 0\ndo (exit $i)\ndone',
  ])('stops at %j, or runs on and then fails', (failing) => {
    const script = `echo a\n${failing}\necho b\n`;
    expect(run(script, 'stop')).toEqual([1, 'a']);
    expect(run(script, 'finish')).toEqual([1, 'a b']);
  });

  it.each(['stop', 'finish'])(
    'keeps its syntax, its input and the failures that it handles (%s)',
    (onFailure) => {
      const script = [
        ...["# it's a comment", '', 'cat <<END', '}', 'END', 'echo "a', 'b" \\', 'c', 'false ||', 'echo d'],
        ...['if false; then echo no', 'fi', 'f() {', 'echo $#', '}', 'f "$@"', 'cat'],
      ].join('\n');
      expect(run(script, onFailure)).toEqual([0, '} a b c d 0 typed']);
    },
  );

  it('shows each line the status of the one before, and may handle its own failures after `set +e`', () => {
    const script = '(exit 3)\n# why\necho $?';
    expect(run(script, 'finish')).toEqual([3, '3']);
    expect(run(`set +e\n${script}`, 'stop')).toEqual([0, '3']);
    expect(run(`set +e\n${script}\nset -e\nfalse && :\necho no`, 'stop')).toEqual([1, '3']);
    expect(run('set +e\nfalse', 'stop')).toEqual([1, '']);
  });

  it('fails if it is cut short', () => expect(run('echo a\nif true; then', 'finish')).toEqual([2, 'a']));
});

it('gives cmd.exe every line of a script', () => {
  expect(shellFor('a\r\nrem b\r\nc ^\r\nd\r\n', 'win32').args.at(-1)).toBe('"(a) && (c d)"');
});
