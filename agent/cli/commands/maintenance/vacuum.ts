import { vacuumJob } from '../../../../shared/jobs/vacuum/job.js';
import type { VacuumOptions } from '../../../../shared/jobs/vacuum/options.js';
import { addExamples, type Define } from '../../command.js';
import { describeReport, DRY_RUN_HINT } from './describe.js';
import { addVacuumFlags } from './flags.js';
import { runOnBucket, showOutcome } from './outcome.js';

export const define: Define = (command, context) => {
  command.description('Free the space that no snapshot uses. Needs no key, and backups can go on meanwhile.');
  addVacuumFlags(command)
    .option('--force', 'do it (default: only show what would be done)')
    .action(async (options: Partial<VacuumOptions>) => {
      const { report } = await runOnBucket(context(), vacuumJob, options);
      const hasWork = report.figures.bundlesCondemned + report.figures.bundlesDeleted > 0;
      showOutcome(context(), report, () => [
        ...describeReport(report),
        ...(report.dryRun && hasWork ? [DRY_RUN_HINT] : []),
      ]);
    });
  addExamples(command, [
    'larder vacuum',
    'larder vacuum --force --max-rewrite 10G',
    'larder vacuum --force --grace 0',
  ]);
};
