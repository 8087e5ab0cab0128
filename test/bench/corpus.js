// Two versions of Debian's linux-source-6.1, as tar files and as trees, and random bytes.
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { shell } from './measure.js';

/** Kept between runs. Put your own old.tar and new.tar here to measure other data. */
const folder = process.env.LARDER_BENCH_CORPUS ?? path.join(os.tmpdir(), 'larder-corpus');

function made(name, script, ...args) {
  const target = path.join(folder, name);
  if (!fs.existsSync(target)) {
    console.error(`Making ${target}`);
    fs.mkdirSync(folder, { recursive: true });
    shell(`out=$1.partial; rm -rf "$out"; ${script}; mv "$out" "$1"`, target, ...args);
  }
  return target;
}

/** `end` is `head` for the newest version that apt knows, `tail` for the oldest. */
function tarball(name, end) {
  const script = `version=$(apt-cache madison linux-source-6.1 | awk '{ print $3 }' | sort -rV | "$2" -1)
    cd "$(dirname "$1")"
    apt-get download -qq "linux-source-6.1=$version"
    dpkg-deb --fsys-tarfile linux-source-6.1_*.deb | tar -xO ./usr/src/linux-source-6.1.tar.xz | xz -d -T0 >"$out"
    rm linux-source-6.1_*.deb`;
  return made(name, script, end);
}

const unpacked = (name, tar) => made(name, 'mkdir "$out"; tar -xf "$2" -C "$out" --strip-components 1', tar);

export const newTar = () => tarball('new.tar', 'head');
export const oldTree = () => unpacked('old', tarball('old.tar', 'tail'));
export const newTree = () => unpacked('new', newTar());
export const randomFile = () => made('random', 'head -c 2G /dev/urandom >"$out"');
