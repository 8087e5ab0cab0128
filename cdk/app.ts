import { App } from 'aws-cdk-lib';
import { UsageError } from '../shared/errors.js';
import { createStack } from './stack.js';

try {
  const app = new App({ autoSynth: false });
  createStack(app);
  app.synth();
} catch (error) {
  if (!(error instanceof UsageError)) throw error;
  process.stderr.write(`${error.message}\n`);
  process.exitCode = 2;
}
