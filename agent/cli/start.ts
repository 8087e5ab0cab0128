import { exactArguments } from '../fs/text-path.js';
import { run } from './program.js';

/** Runs this process's command line and returns its exit status. */
export function start(version: string): Promise<number> {
  return run(exactArguments(), version);
}
