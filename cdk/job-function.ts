import { Duration } from 'aws-cdk-lib';
import * as iam from 'aws-cdk-lib/aws-iam';
import * as lambda from 'aws-cdk-lib/aws-lambda';
import type { ILogGroup } from 'aws-cdk-lib/aws-logs';
import { Construct } from 'constructs';
import type { Rights } from '../shared/access/policy.js';
import { acknowledge } from './acknowledge.js';
import { grantRights, type Target } from './grant.js';
import { HANDLERS } from './handlers.js';

/** What the functions of one repository have in common. */
export interface Site extends Target {
  url: string;
  /** Tells this repository's logs and metrics from another's. */
  service: string;
  logGroup: ILogGroup;
  memorySize: number;
  maxConcurrency: number;
}

export interface JobFunctionProps {
  /** An export of lambdas/index.ts. */
  job: string;
  site: Site;
  rights: Rights;
  environment?: Record<string, string>;
}

/** One prebuilt handler, with a role of its own. */
export class JobFunction extends Construct {
  readonly job: string;
  readonly function: lambda.Function;

  constructor(scope: Construct, id: string, { job, site, rights, environment }: JobFunctionProps) {
    super(scope, id);
    this.job = job;
    // Lambda's default role may write to every log group in the account.
    const role = new iam.Role(this, 'Role', { assumedBy: new iam.ServicePrincipal('lambda.amazonaws.com') });
    site.logGroup.grantWrite(role);
    grantRights(role, rights, site);
    this.function = new lambda.Function(this, 'Function', {
      description: `larder ${job}`,
      code: lambda.Code.fromAsset(HANDLERS),
      handler: `index.${job}`,
      runtime: lambda.Runtime.NODEJS_24_X,
      architecture: lambda.Architecture.ARM_64,
      memorySize: site.memorySize,
      timeout: Duration.minutes(15),
      role,
      logGroup: site.logGroup,
      environment: { LARDER_REPO: site.url, POWERTOOLS_SERVICE_NAME: site.service, ...environment },
    });
    acknowledge(
      role,
      'IAM5',
      'Objects are named by their hashes, so rights can only name the folders they are in.',
    );
    acknowledge(this.function, 'L1', 'Node 24 is the runtime that the handlers are tested on.');
  }
}
