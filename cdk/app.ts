import { App, Errors } from 'aws-cdk-lib';
import { UsageError } from '../shared/errors.js';
import { isRunByDiff } from './caller.js';
import { keptSettings, tieToFile } from './settings-file.js';
import { createStack } from './stack.js';

try {
  const app = new App({ autoSynth: false });
  const kept = keptSettings(app.node.getAllContext(), process.cwd(), app.outdir, isRunByDiff());
  tieToFile(createStack(app, kept.settings), kept.entry);
  app.synth();
  // Only now, so that a setting which was refused is not kept.
  kept.save();
  if (kept.note) process.stderr.write(`${kept.note}\n`);
} catch (error) {
  // The CDK itself refuses some settings, such as a bucket's name.
  if (!(error instanceof UsageError || Errors.isValidationError(error))) throw error;
  process.stderr.write(`${error.message.trim().replace(/\s*\n\s*/g, ' ')}\n`);
  process.exitCode = 2;
}
