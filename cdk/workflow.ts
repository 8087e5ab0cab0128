import { Duration } from 'aws-cdk-lib';
import * as events from 'aws-cdk-lib/aws-events';
import { SfnStateMachine } from 'aws-cdk-lib/aws-events-targets';
import * as sfn from 'aws-cdk-lib/aws-stepfunctions';
import { LambdaInvoke } from 'aws-cdk-lib/aws-stepfunctions-tasks';
import { Construct } from 'constructs';
import { FINAL_ERRORS } from '../lambdas/contract.js';
import { acknowledge } from './acknowledge.js';
import type { JobFunction, Site } from './job-function.js';

export interface Stage {
  handler: JobFunction;
  options: object;
}

export interface WorkflowProps {
  site: Site;
  /** Run in this order. Each runs even if one before it failed: a stuck prune must not silence verify. */
  stages: Stage[];
  schedule: events.Schedule;
}

const isNext = (step: string): sfn.Condition => sfn.Condition.stringEquals('$.step', step);

function invoke(
  scope: Construct,
  { job, function: lambdaFunction }: JobFunction,
  step: string,
): LambdaInvoke {
  const props = { lambdaFunction, payloadResponseOnly: true, retryOnServiceExceptions: false };
  return new LambdaInvoke(scope, `${job} ${step}`, props)
    .addRetry({ errors: FINAL_ERRORS, maxAttempts: 0 })
    .addRetry({
      errors: [sfn.Errors.ALL],
      maxAttempts: 6,
      interval: Duration.seconds(15),
      backoffRate: 3,
      maxDelay: Duration.minutes(15),
      jitterStrategy: sfn.JitterType.FULL,
    }) as LambdaInvoke;
}

/** `plan → shards → finish`. A function's answer is its next event; lambdas/steps.ts is the other half. */
function stepsOf(scope: Construct, { handler, options }: Stage, maxConcurrency: number): sfn.IChainable {
  const { job } = handler;
  const [plan, shard, finish] = ['plan', 'shard', 'finish'].map((step) => invoke(scope, handler, step));
  const start = new sfn.Pass(scope, `${job} start`, {
    parameters: { step: 'plan', 'execution.$': '$$.Execution.Id', options },
  });
  // Each shard is an execution of its own, so a long one cannot fill the parent's 25,000 events.
  const shards = new sfn.DistributedMap(scope, `${job} shards`, {
    maxConcurrency,
    itemsPath: '$.shards',
    itemSelector: {
      step: 'shard',
      'execution.$': '$.execution',
      'options.$': '$.options',
      'shard.$': '$$.Map.Item.Value',
    },
    resultPath: sfn.JsonPath.DISCARD,
  }).itemProcessor(
    shard.next(
      new sfn.Choice(scope, `${job} shard done?`)
        .when(isNext('shard'), shard)
        .otherwise(new sfn.Succeed(scope, `${job} shard done`)),
    ),
  );
  shards.next(new sfn.Choice(scope, `${job} planned all?`).when(isNext('plan'), plan).otherwise(finish));
  return start
    .next(plan)
    .next(
      new sfn.Choice(scope, `${job} initialised?`)
        .when(isNext('idle'), new sfn.Succeed(scope, `${job} has nothing to do`))
        .otherwise(shards),
    );
}

function definitionOf(scope: Construct, { stages, site }: WorkflowProps): sfn.IChainable {
  const failed = new sfn.Fail(scope, 'Failed', {
    errorPath: '$.failure.Error',
    causePath: '$.failure.Cause',
  });
  const end = new sfn.Choice(scope, 'Any failure?')
    .when(sfn.Condition.isPresent('$.failure'), failed)
    .otherwise(new sfn.Succeed(scope, 'Succeeded'));
  const first = stages.reduceRight<sfn.IChainable>((next, stage) => {
    const { job } = stage.handler;
    // One branch: this is the language's try and catch.
    const guarded = new sfn.Parallel(scope, job, {
      resultSelector: { 'report.$': '$[0]' },
      resultPath: `$.${job}`,
    });
    guarded.branch(stepsOf(scope, stage, site.maxConcurrency)).addCatch(next, { resultPath: '$.failure' });
    guarded.next(next);
    return guarded;
  }, end);
  return new sfn.Pass(scope, 'Ignore the input', { result: sfn.Result.fromObject({}) }).next(first);
}

/** A state machine that runs some jobs, and the schedule that starts it. */
export class Workflow extends Construct {
  readonly stateMachine: sfn.StateMachine;

  constructor(scope: Construct, id: string, props: WorkflowProps) {
    super(scope, id);
    this.stateMachine = new sfn.StateMachine(this, 'Machine', {
      definitionBody: sfn.DefinitionBody.fromChainable(definitionOf(this, props)),
      timeout: Duration.days(14),
    });
    new events.Rule(this, 'Schedule', {
      schedule: props.schedule,
      targets: [new SfnStateMachine(this.stateMachine)],
    });
    const machine = this.stateMachine;
    acknowledge(machine, 'SF1', 'Step Functions keeps 90 days of history, and each step writes its own log.');
    acknowledge(machine, 'SF2', 'Tracing needs rights on every resource, and a step calls only S3.');
    acknowledge(machine, 'IAM5', "The wildcards are its functions' versions and its own child executions.");
  }
}
