import fs from 'node:fs';
import { LarderError } from '../../../shared/errors.js';
import { findHome } from '../../repository/open/home.js';
import { namedRepository, type OpenOptions } from '../../repository/open/open.js';
import { listProfiles } from '../../repository/open/profiles.js';
import type { InitResult } from './init.js';

/**
 * Creates a local repository if none has been set up or named at all, and says in which folder it looked.
 * `checkFirst` can throw, so that a mistyped command leaves nothing behind.
 */
export async function initOnFirstRun(
  opening: OpenOptions,
  checkFirst: () => unknown,
): Promise<{ created: InitResult; settingsFolder: string } | undefined> {
  const home = findHome(opening.home);
  if (namedRepository(opening) !== undefined || listProfiles(home).length > 0) return undefined;
  await checkFirst();
  if (fs.existsSync(`${home.repository}/config`)) {
    throw new LarderError(`No profile is set up. To use ${home.repository}, run "larder import" on it.`);
  }
  const { initRepository } = await import('./init.js');
  return { created: await initRepository({ ...opening, trial: true }), settingsFolder: home.settings };
}
