import { Duration, Stack } from 'aws-cdk-lib';
import * as cloudwatch from 'aws-cdk-lib/aws-cloudwatch';
import { SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import * as iam from 'aws-cdk-lib/aws-iam';
import type { IFunction } from 'aws-cdk-lib/aws-lambda';
import * as sns from 'aws-cdk-lib/aws-sns';
import { Construct } from 'constructs';
import { METRIC_NAMESPACE, metricName } from '../lambdas/contract.js';
import type { Site } from './job-function.js';
import type { Workflow } from './workflow.js';

const HOUR = Duration.hours(1);
const DAY = Duration.days(1);

export interface MonitoringProps {
  site: Site;
  workflows: Workflow[];
  /** The function that looks for stale groups, hourly. */
  watch: IFunction;
  topic?: sns.ITopic;
}

function createTopic(scope: Construct): sns.Topic {
  // Not encrypted: CloudWatch cannot use the key that AWS manages, and an alarm holds no secret.
  const topic = new sns.Topic(scope, 'Topic', { enforceSSL: true });
  // The policy that enforces TLS replaces the default one, which is what let alarms in.
  topic.addToResourcePolicy(
    new iam.PolicyStatement({
      principals: [new iam.ServicePrincipal('cloudwatch.amazonaws.com')],
      actions: ['sns:Publish'],
      resources: [topic.topicArn],
      conditions: { StringEquals: { 'aws:SourceAccount': Stack.of(scope).account } },
    }),
  );
  return topic;
}

/** Alarms, their topic and the dashboard. */
export class Monitoring extends Construct {
  readonly topic: sns.ITopic;
  readonly dashboard: cloudwatch.Dashboard;
  private readonly alarms: cloudwatch.Alarm[] = [];
  private readonly site: Site;

  constructor(scope: Construct, id: string, { site, workflows, watch, topic }: MonitoringProps) {
    super(scope, id);
    this.site = site;
    this.topic = topic ?? createTopic(this);

    for (const { node, stateMachine } of workflows) {
      const usingMetrics = { failed: stateMachine.metricFailed(), late: stateMachine.metricTimedOut() };
      const metric = new cloudwatch.MathExpression({ expression: 'SUM([failed, late])', usingMetrics });
      this.alarm(
        `${node.id}Failed`,
        metric,
        `A run of ${node.id} failed. Its execution in Step Functions says why.`,
      );
    }
    this.alarm(
      'DamageFound',
      this.metric('Damage', Duration.minutes(5)),
      'Stored data is missing or damaged. Run "larder status", then "larder verify --full".',
    );
    this.alarm(
      'StaleGroup',
      this.metric('StaleGroups', HOUR),
      'A group has no recent backup. "larder status" and the dashboard name it.',
      // An hour may pass without a figure; that is no recovery.
      cloudwatch.TreatMissingData.IGNORE,
    );
    this.alarm(
      'WatchFailed',
      watch.metricErrors({ period: HOUR }),
      'The check for stale groups failed. See its log.',
    );

    this.dashboard = new cloudwatch.Dashboard(this, 'Dashboard', { defaultInterval: Duration.days(30) });
    this.addWidgets(workflows);
  }

  private metric(name: string, period: Duration, statistic = 'Maximum'): cloudwatch.Metric {
    const dimensionsMap = { service: this.site.service };
    return new cloudwatch.Metric({
      namespace: METRIC_NAMESPACE,
      metricName: name,
      dimensionsMap,
      period,
      statistic,
    });
  }

  private alarm(
    id: string,
    metric: cloudwatch.IMetric,
    advice: string,
    treatMissingData = cloudwatch.TreatMissingData.NOT_BREACHING,
  ): void {
    const alarmDescription = `larder, ${this.site.url}: ${advice}`;
    const props = { metric, alarmDescription, treatMissingData, threshold: 1, evaluationPeriods: 1 };
    const alarm = new cloudwatch.Alarm(this, id, props);
    alarm.addAlarmAction(new SnsAction(this.topic));
    this.alarms.push(alarm);
  }

  private addWidgets(workflows: Workflow[]): void {
    const graph = (
      title: string,
      left: cloudwatch.IMetric[],
      right?: cloudwatch.IMetric[],
    ): cloudwatch.IWidget => new cloudwatch.GraphWidget({ title, left, right, width: 12 });
    const figure = (job: string, name: string, statistic?: string): cloudwatch.IMetric =>
      this.metric(metricName(job, name), DAY, statistic);
    const runs = workflows.flatMap(({ node, stateMachine }) => [
      stateMachine.metricSucceeded({ period: DAY, label: `${node.id} succeeded` }),
      stateMachine.metricFailed({ period: DAY, label: `${node.id} failed` }),
    ]);
    this.dashboard.addWidgets(
      new cloudwatch.AlarmStatusWidget({ title: 'Alarms', alarms: this.alarms, width: 24 }),
    );
    this.dashboard.addWidgets(
      graph('Backups', [this.metric('OldestBackupHours', HOUR)], [this.metric('StaleGroups', HOUR)]),
      graph('Runs, with their shards', runs),
      graph('Stored', [figure('verify', 'bundles')], [figure('verify', 'snapshots')]),
      graph('Removed', [figure('vacuum', 'bytesFreed', 'Sum')], [figure('prune', 'snapshotsRemoved', 'Sum')]),
      new cloudwatch.LogQueryWidget({
        title: 'Warnings and errors',
        width: 24,
        logGroupNames: [this.site.logGroup.logGroupName],
        queryLines: [
          'filter level in ["WARN", "ERROR"]',
          'fields @timestamp, job, message, error.message',
          'sort @timestamp desc',
          'limit 50',
        ],
      }),
    );
  }
}
