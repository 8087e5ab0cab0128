import * as iam from 'aws-cdk-lib/aws-iam';
import type { IKey } from 'aws-cdk-lib/aws-kms';
import { type Rights, statementsOf } from '../shared/access/policy.js';

export interface Target {
  bucket: { bucketArn: string; encryptionKey?: IKey };
  /** Empty, or ending in `/`. */
  prefix: string;
}

/** Adds rights to the grantee's own policy. One in another account also needs `larder access --user` on the bucket. */
export function grantRights(grantee: iam.IGrantable, rights: Rights, { bucket, prefix }: Target): iam.Grant {
  const grants = statementsOf(rights, { bucketArn: bucket.bucketArn, prefix }, 'aws').map((statement) => {
    const { Action: actions, Resource: resourceArns, Condition: conditions } = statement;
    const grant = iam.Grant.addToPrincipal({ grantee, actions, resourceArns, conditions });
    grant.assertSuccess();
    return grant;
  });
  if (rights.add?.length || rights.write?.length) bucket.encryptionKey?.grantEncryptDecrypt(grantee);
  else bucket.encryptionKey?.grantDecrypt(grantee);
  return grants.reduce((all, grant) => all.combine(grant));
}
