#!/bin/bash
# Synthesizes the app with most of its settings on, lints the template, and deploys it into moto on 127.0.0.1.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

micromamba create -q -y -p "$work/conda" --override-channels -c conda-forge cfn-lint moto=5 python=3.13

key=arn:aws:kms:us-east-1:123456789012:key/11111111-2222-3333-4444-555555555555
# The app keeps its settings in the folder that it runs in.
env -C "$work" CDK_OUTDIR="$work/out" CDK_CONTEXT_JSON='{
  "prefix": "main", "kmsKey": "'$key'", "objectLockDays": 30, "storageClass": "GLACIER_IR",
  "fullVerifySchedule": "rate(90 days)", "alarmEmail": "ops@example.com", "backupScopes": "web",
  "syncTo": "s3://offsite/copy", "syncKmsKey": "'$key'", "syncDelete": true
}' node "$PWD/dist/cdk-app.js"

# By its declared entry point: the launcher in conda-forge's package imports a module that the package lacks.
# W3005 is a DependsOn that is not needed, which CDK adds for every role.
env -i HOME="$work" AWS_EC2_METADATA_DISABLED=true "$work/conda/bin/python" -c 'from cfnlint.runner import main; main()' \
  --ignore-checks W3005 --template "$work"/out/*.template.json

# With none of this machine's credentials, profiles or proxies.
env -i HOME="$work" AWS_EC2_METADATA_DISABLED=true "$work/conda/bin/python" test/cdk/deploy-to-moto.py "$work/out"
