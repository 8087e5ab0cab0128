// Runs before each test file.
import fc from 'fast-check';
import { isolateEnvironment } from './isolation.js';

isolateEnvironment();
fc.configureGlobal({ seed: Number(process.env.LARDER_TEST_SEED ?? 1) });
