import crypto from 'node:crypto';
import { syncBuiltinESMExports } from 'node:module';

export const SEED = Number(process.env.LARDER_TEST_SEED ?? 1);

let uses = 0;

/** Makes keys, salts and file names follow from `seed`. Returns a function that undoes it. */
export function seedCrypto(seed: string) {
  const key = crypto.createHash('sha256').update(seed).digest();
  const stream = crypto.createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  const before = crypto.randomBytes;
  const use = (randomBytes) => {
    crypto.randomBytes = randomBytes;
    syncBuiltinESMExports();
  };
  use((length) => stream.update(Buffer.alloc(length)));
  return () => use(before);
}

/** So that a test gets the same keys alone as it does after others. */
export function restartKeys() {
  uses = 0;
}

/** A key decides where chunks are cut, and so sizes and counts. Those made in `work` are the same in every run. */
export async function withSeededKeys(work) {
  const undo = seedCrypto(`keys ${SEED} ${uses++}`);
  try {
    return await work();
  } finally {
    undo();
  }
}
