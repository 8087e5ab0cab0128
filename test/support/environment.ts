// Runs before each test file.
import fc from 'fast-check';
import { beforeEach } from 'vitest';
import { restartKeys, SEED } from './seed.js';

process.umask(0o022);
fc.configureGlobal({ seed: SEED });
beforeEach(restartKeys);
