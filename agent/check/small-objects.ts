import { DamageError, NotFoundError } from '../../shared/errors.js';
import { checkEnvelope, damaged } from '../../shared/format/envelope.js';
import { isSoundReadme, README_KEY } from '../../shared/format/readme.js';
import { CONFIRMED_SUFFIX } from '../../shared/format/snapshot-name.js';
import { mapParallel } from '../../shared/parallel.js';
import type { Store } from '../../shared/store/store.js';
import type { Findings } from './findings.js';

const FOLDERS = ['snapshots/', 'keys/', 'marks/', 'condemned/', 'reports/'];

/** Checks the checksum of everything but the config, bundles and manifests, which are read anyway. */
export async function checkSmallObjects(store: Store, full: boolean, findings: Findings): Promise<void> {
  const listed = await Promise.all(
    [...FOLDERS, ...(full ? ['index/'] : [])].map((folder) => store.list(folder)),
  );
  const keys = listed
    .flat()
    .map(({ key }) => key)
    .filter((key) => (key.startsWith('snapshots/') ? key.endsWith(CONFIRMED_SUFFIX) : !key.includes('/.')));
  await mapParallel([README_KEY, 'retention', ...keys], 8, async (key) => {
    try {
      const bytes = await store.get(key);
      if (key !== README_KEY) checkEnvelope(bytes, `The object ${key}`);
      else if (!isSoundReadme(bytes)) throw damaged(`The object ${key}`, 'its checksum does not match');
    } catch (error) {
      if (error instanceof DamageError) findings.object(key, error);
      else if (!(error instanceof NotFoundError)) throw error;
    }
  });
}
