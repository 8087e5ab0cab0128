// Synthesizes the built app, and reads out of the assembly what CloudFormation would create from it.
import { execFile } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { promisify } from 'node:util';

const APP = new URL('../../dist/cdk-app.js', import.meta.url).pathname;
const PSEUDO = { 'AWS::Partition': 'aws', 'AWS::Region': 'us-east-1', 'AWS::AccountId': '111122223333' };
const ARNS = {
  'AWS::Lambda::Function': 'arn:aws:lambda:us-east-1:111122223333:function:',
  'AWS::StepFunctions::StateMachine': 'arn:aws:states:us-east-1:111122223333:stateMachine:',
};

export function runApp(folder, context) {
  const env = { ...process.env, CDK_OUTDIR: folder, CDK_CONTEXT_JSON: JSON.stringify(context) };
  // The app keeps its settings in the folder that it runs in.
  fs.mkdirSync(folder, { recursive: true });
  return promisify(execFile)(process.execPath, [APP], { env, cwd: folder });
}

/** `bucket` is the name that a new bucket gets. */
export function readAssembly(folder, bucket = 'new-bucket') {
  const read = (name) => JSON.parse(fs.readFileSync(path.join(folder, name), 'utf8'));
  const template = read('Larder.template.json');
  const isBucket = (id) => template.Resources[id].Type === 'AWS::S3::Bucket';
  const INTRINSICS = {
    Ref: (id) => PSEUDO[id] ?? (template.Resources[id] && isBucket(id) ? bucket : id),
    'Fn::GetAtt': ([id]) =>
      isBucket(id) ? `arn:aws:s3:::${bucket}` : (ARNS[template.Resources[id].Type] ?? '') + id,
    'Fn::Join': ([glue, parts]) => parts.join(glue),
  };
  const resolved = JSON.parse(JSON.stringify(template), (_, value) => {
    const [name] = Object.keys(value ?? {});
    return name in INTRINSICS ? INTRINSICS[name](value[name]) : value;
  });
  const ofType = (type) =>
    Object.entries(resolved.Resources)
      .filter(([, { Type }]) => Type === `AWS::${type}`)
      .map(([id, { Properties, DeletionPolicy }]) => ({ id, DeletionPolicy, ...Properties }));
  const statementsOf = (role) =>
    [...ofType('IAM::Policy'), ...ofType('IAM::ManagedPolicy')]
      .filter(({ Roles }) => Roles?.includes(role))
      .flatMap(({ PolicyDocument }) => PolicyDocument.Statement);

  const assets = read('Larder.assets.json').files;
  const declared = ofType('Lambda::Function');
  const pathOf = ({ id }) => id.replace(/(Function|Shards)\w{8}$/, '');
  // A job's function for shards differs from its other one only in size.
  const functions = declared
    .filter(({ id }) => !/Shards\w{8}$/.test(id))
    .map((properties) => ({
      ...properties,
      job: properties.Handler.split('.')[1],
      name: (/sync\d+[a-z]/.test(properties.id) ? 'replica ' : '') + properties.Handler.split('.')[1],
      arns: declared
        .filter((it) => pathOf(it) === pathOf(properties))
        .map(({ id }) => ARNS['AWS::Lambda::Function'] + id),
      folder: path.join(folder, assets[path.basename(properties.Code.S3Key, '.zip')].source.path),
      statements: statementsOf(properties.Role),
    }));
  const machines = Object.fromEntries(
    ofType('StepFunctions::StateMachine').map(({ id, DefinitionString, RoleArn }) => [
      /^Repository(\w+?)Machine/.exec(id)[1],
      { id, definition: JSON.parse(DefinitionString), statements: statementsOf(RoleArn) },
    ]),
  );
  const output = (name) => Object.entries(resolved.Outputs).find(([id]) => id.includes(name))?.[1].Value;
  return { ofType, functions, machines, output };
}

/** Every state of a definition at any depth, as `[name, state]`. */
export function statesOf({ States }) {
  return Object.entries(States).flatMap(([name, state]) => [
    [name, state],
    ...[state.Branches ?? [], state.ItemProcessor ?? []].flat().flatMap(statesOf),
  ]);
}
