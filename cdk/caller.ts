// The CDK does not tell an app which command runs it, so the app looks at the processes above it.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';

/** A process's parent, followed by its arguments. Nothing where the system does not tell, as on Windows. */
function describeProcess(pid: string): string[] {
  if (process.platform !== 'linux') {
    const { stdout, status } = spawnSync('ps', ['-ww', '-o', 'ppid=', '-o', 'args=', '-p', pid], {
      encoding: 'utf8',
    });
    return status === 0 ? stdout.trim().split(/\s+/) : [];
  }
  try {
    const read = (name: string): string => fs.readFileSync(`/proc/${pid}/${name}`, 'utf8');
    return [/^PPid:\s*(\d+)/m.exec(read('status'))![1], ...read('cmdline').split('\0')];
  } catch {
    return [];
  }
}

/** Whether `cdk diff` started this process, directly or through a shell. In doubt it did not, so a deploy forgets nothing. */
export function isRunByDiff(): boolean {
  const [grandparent, ...parentArguments] = describeProcess(String(process.ppid));
  const cdk = [parentArguments, grandparent ? describeProcess(grandparent).slice(1) : []].find((words) =>
    words.slice(0, 2).some((word) => /(^|\/)cdk$/.test(word)),
  );
  return cdk !== undefined && cdk.includes('diff') && !cdk.includes('deploy');
}
