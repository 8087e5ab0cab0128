// Lays out the folder that every package holds: bin/, lib/ with Node and the program, and the documents.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { runtimeNeeds } from './dependencies.js';
import { notices } from './notices.js';

/** The program, without the library and the cloud's code. */
const PROGRAM = /^(larder\.js|.*\.cjs|wasm|ui)$/;
/** All that `require` can load. */
const LOADABLE = /\.([cm]?js|json|node|wasm)$/;
const UNUSED = /(^|\/)((dist-es|dist-types|musl_x64)\/|\.)/;

const readJson = (file) => JSON.parse(fs.readFileSync(file, 'utf8'));

export const filesIn = (folder) =>
  fs
    .readdirSync(folder, { recursive: true })
    .filter((file) => fs.statSync(path.join(folder, file)).isFile())
    .sort();

export function put(file, content, mode = 0o644) {
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, content, { mode });
}

function copy(from, to, wanted = () => true) {
  for (const file of filesIn(from).filter(wanted))
    put(path.join(to, file), fs.readFileSync(path.join(from, file)));
}

/** Afresh from the lock, since the checkout has only this machine's binaries. */
function install(root, os, folder) {
  for (const name of ['package.json', 'package-lock.json'])
    put(path.join(folder, name), fs.readFileSync(path.join(root, name)));
  const platform = [`--os=${os}`, '--cpu=x64', ...(os === 'linux' ? ['--libc=glibc'] : [])];
  const quiet = ['--prefer-offline', '--no-audit', '--no-fund', '--no-update-notifier', '--loglevel=error'];
  execFileSync('npm', ['ci', '--omit=dev', '--ignore-scripts', ...platform, ...quiet], {
    cwd: folder,
    stdio: ['ignore', 'ignore', 'inherit'],
  });
  const lock = readJson(path.join(folder, 'package-lock.json'));
  // larder imports only the parts of msgpackr that are plain JavaScript.
  delete lock.packages['node_modules/msgpackr-extract'];
  const fits = (list, value) => !list || list.includes(value);
  const needs = runtimeNeeds(lock).filter((need) => {
    const entry = lock.packages[need.folder];
    return fits(entry.os, os) && fits(entry.cpu, 'x64') && fits(entry.libc, 'glibc');
  });
  // npm passes in silence over an optional package that it could not fetch, and each binary is one.
  const lost = needs.find((need) => !fs.existsSync(path.join(folder, need.folder)));
  if (lost) throw new Error(`npm did not install ${lost.name}. Check the connection, and try again.`);
  return needs;
}

export function assemble(root, node, tree) {
  const lib = path.join(tree, 'lib');
  const installed = `${tree}-modules`;
  const needs = install(root, node.os, installed);
  // SQLite's package holds the binaries of every platform.
  const isForeign = (file) =>
    file.startsWith('prebuilds/') &&
    (!file.startsWith(`prebuilds/${node.os}-x64/`) || file.includes('.musl.'));
  const isUsed = (file) =>
    LOADABLE.test(file) && !isForeign(file) && !UNUSED.test(file) && !file.includes('node_modules/');
  for (const folder of new Set(needs.map((need) => need.folder)))
    copy(path.join(installed, folder), path.join(lib, folder), isUsed);
  copy(path.join(root, 'dist'), path.join(lib, 'dist'), (file) => PROGRAM.test(file.split('/')[0]));
  const { name, version, type, imports } = readJson(path.join(root, 'package.json'));
  put(path.join(lib, 'package.json'), `${JSON.stringify({ name, version, type, imports }, null, 2)}\n`);

  const [program, launcher] = node.os === 'win32' ? ['node.exe', 'larder.cmd'] : ['node', 'larder'];
  put(path.join(lib, program), fs.readFileSync(node.file), 0o755);
  put(
    path.join(tree, 'bin', launcher),
    fs.readFileSync(new URL(`launchers/${launcher}`, import.meta.url)),
    0o755,
  );

  for (const name of ['README.md', 'CHANGELOG.md'])
    put(path.join(tree, name), fs.readFileSync(path.join(root, name)));
  copy(path.join(root, 'docs'), path.join(tree, 'docs'));
  put(path.join(tree, 'THIRD-PARTY-NOTICES.txt'), notices(node, installed, needs));
  return tree;
}
