// api.md and construct.md: what the package exports.
import ts from 'typescript';
import { anchorOf, code, prose, terms } from './markdown.js';
import { commentOf, FieldLister } from './types.js';

function exportsOf({ program, checker }, file) {
  return checker
    .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)))
    .map((it) => ({
      name: it.name,
      symbol: it.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(it) : it,
    }))
    .sort((a, b) => (a.name.toLowerCase() < b.name.toLowerCase() ? -1 : 1));
}

/** The members of a union of strings, each with the doc comment above it. */
function choicesOf(union) {
  const source = union.getSourceFile().text;
  return union.types.map((member, index) => {
    const before = source.slice(index === 0 ? union.pos : union.types[index - 1].end, member.getStart());
    return [code(member.literal.text), prose(/\/\*\*(.*?)\*\//s.exec(before)?.[1].trim())];
  });
}

/** Only what the class itself declares, and not what it inherits. */
function membersOf(checker, declaration) {
  const hidden = ts.ModifierFlags.NonPublicAccessibilityModifier;
  return declaration.members
    .filter((member) => member.name && !(ts.getCombinedModifierFlags(member) & hidden))
    .map((member) => {
      const symbol = checker.getSymbolAtLocation(member.name);
      const type = checker.typeToString(checker.getTypeOfSymbol(symbol));
      return [`${code(symbol.name)} (${code(type)})`, commentOf(checker, symbol)];
    });
}

function describeModule(types, file, specifier) {
  const { checker } = types;
  const lister = new FieldLister(checker);
  const all = exportsOf(types, file);
  const isFunction = ({ symbol }) => symbol.flags & ts.SymbolFlags.Function;
  const functions = all.filter(isFunction).map(({ name, symbol }) => {
    const [signature] = checker.getTypeOfSymbol(symbol).getCallSignatures();
    const text = checker.signatureToString(signature, undefined, ts.TypeFormatFlags.NoTruncation);
    return [code(name + text), commentOf(checker, symbol)];
  });
  const body = (name, symbol) => {
    const [declaration] = symbol.declarations;
    if (ts.isClassDeclaration(declaration)) return terms(membersOf(checker, declaration));
    if (declaration.type?.types?.every((it) => it.literal?.text)) return terms(choicesOf(declaration.type));
    const type = checker.getDeclaredTypeOfSymbol(symbol);
    const { name: kind, fields } = lister.describe(type, `[${name}](#${anchorOf(name)})`);
    return fields || kind;
  };
  return [
    `## ${specifier}`,
    terms(functions),
    ...all
      .filter((it) => !isFunction(it))
      .flatMap(({ name, symbol }) => [`### ${name}`, commentOf(checker, symbol), body(name, symbol)]),
  ];
}

export const apiPage = (types) => [
  "# The library's exports",
  'Start with [the library](library.md). A field marked `?` is optional.',
  ...describeModule(types, 'agent/index.ts', 'larder-backup'),
  ...describeModule(types, 'agent/content/chunking/index.ts', 'larder-backup/chunking'),
];

export function constructPage(types) {
  const { checker } = types;
  const { symbol } = exportsOf(types, 'cdk/context.ts').find(({ name }) => name === 'Settings');
  const settings = checker.getDeclaredTypeOfSymbol(symbol).getProperties();
  return [
    '# The construct',
    'Start with [a fleet on AWS](../guides/aws.md). A field marked `?` is optional.',
    ...describeModule(types, 'cdk/index.ts', 'larder-backup/cdk'),
    '## Settings of the app',
    'For `cdk deploy -c NAME=VALUE`, or `context` in `cdk/cdk.json`. Each sets the prop of its name, unless stated. ' +
      'Lists take commas. An unknown or invalid setting stops the deploy. Settings are [kept between deploys](cloud.md#the-settings-file), and `-c unset=NAME` removes one.',
    terms(settings.map((it) => [code(it.name), commentOf(checker, it)])),
  ];
}
