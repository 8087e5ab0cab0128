#!/bin/bash
# Installs $LARDER_PACKAGE in a CDK project, and synthesizes the construct there from CommonJS and from a module.
set -euo pipefail
checkout=$PWD
project=$(mktemp -d)
trap 'rm -rf "$project"' EXIT
version() { node -p "require('./node_modules/$1/package.json').version"; }
packages=("$LARDER_PACKAGE" "aws-cdk-lib@$(version aws-cdk-lib)" "constructs@$(version constructs)")
cd "$project"
echo '{ "private": true }' >package.json
npm install --ignore-scripts --prefer-offline "${packages[@]}"

cat >app.cts <<'APP'
import { App, Stack } from 'aws-cdk-lib';
import { User } from 'aws-cdk-lib/aws-iam';
import { LarderRepository, type LarderRepositoryProps } from 'larder-backup/cdk';

const props: LarderRepositoryProps = { prefix: 'main', objectLock: { days: 30 } };
const app = new App({ outdir: 'out' });
const stack = new Stack(app, 'Mine');
new LarderRepository(stack, 'Backups', props).grantBackup(new User(stack, 'Web'), { namespace: 'web' });
app.synth();
APP
cp app.cts app.mts
"$checkout/node_modules/.bin/tsc" --strict --skipLibCheck --module nodenext app.cts app.mts

for app in app.cjs app.mjs; do
  rm -rf out
  node "$app"
  grep -q 'AWS::StepFunctions::StateMachine' out/Mine.template.json
  cmp out/asset.*/index.mjs node_modules/larder-backup/dist/lambda/index.mjs
done
