// The users' own files: what is there, and what people do to it.
import fs from 'node:fs';
import path from 'node:path';
import { createHash } from 'node:crypto';

/** larder's own, which change with every command. */
const OWN = new Set(['.cache', '.config', '.local']);

/** Each entry below `folder`, by its relative path: `{ mode, mtime, bytes }`, with no bytes for a folder. */
export function readTree(folder, tree = new Map(), relative = '') {
  for (const name of fs.readdirSync(path.join(folder, relative))) {
    if (OWN.has(name)) continue;
    const entry = path.join(relative, name);
    const stat = fs.lstatSync(path.join(folder, entry));
    const bytes = stat.isFile() ? fs.readFileSync(path.join(folder, entry), 'latin1') : undefined;
    tree.set(entry, { mode: stat.mode, mtime: stat.isFile() ? stat.mtimeMs : undefined, bytes });
    if (stat.isDirectory()) readTree(folder, tree, entry);
  }
  return tree;
}

export const isSameEntry = (a, b) => a?.mode === b?.mode && a?.mtime === b?.mtime && a?.bytes === b?.bytes;

/** The paths at which two trees differ, sorted. */
export function differences(a, b) {
  return [...new Set([...a.keys(), ...b.keys()])].filter((at) => !isSameEntry(a.get(at), b.get(at))).sort();
}

export const isWithin = (entry, folder) => entry === folder || entry.startsWith(`${folder}/`);

export function without(tree, folder) {
  return new Map([...tree].filter(([entry]) => !isWithin(entry, folder)));
}

/** Whatever is in the way gives way, so files and folders change places. */
export function writeFile(file, { seed, size, time }) {
  for (let above = path.dirname(file); above !== '/'; above = path.dirname(above)) {
    if (fs.existsSync(above) && fs.statSync(above).isFile()) fs.rmSync(above);
  }
  fs.rmSync(file, { recursive: true, force: true });
  fs.mkdirSync(path.dirname(file), { recursive: true });
  fs.writeFileSync(file, createHash('shake128', { outputLength: size }).update(seed).digest());
  fs.utimesSync(file, Math.floor(time / 1000), Math.floor(time / 1000));
}

export function filesBelow(folder) {
  return fs
    .readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => path.relative(folder, path.join(entry.parentPath, entry.name)))
    .sort();
}
