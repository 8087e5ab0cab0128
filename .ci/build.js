// Builds dist/: the program, the library, each `*.worker.ts`, each `assembly/*.ts` as WebAssembly,
// and whatever the steps in `.ci/build-steps/` add. With --types, the declarations too.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import path from 'node:path';
import { build } from 'esbuild';

process.chdir(path.join(import.meta.dirname, '..'));
const manifest = JSON.parse(fs.readFileSync('package.json', 'utf8'));
const sources = fs.readdirSync('agent', { recursive: true }).map((file) => path.join('agent', file));
const modified = (file) => fs.statSync(file, { throwIfNoEntry: false })?.mtimeMs ?? 0;

function removeOldScripts() {
  for (const name of fs.existsSync('dist') ? fs.readdirSync('dist') : []) {
    if (name !== 'wasm') fs.rmSync(path.join('dist', name), { recursive: true });
  }
}

async function buildScripts() {
  const entries = {
    larder: 'agent/cli/main.ts',
    index: 'agent/index.ts',
    chunking: 'agent/chunking/index.ts',
  };
  for (const file of sources.filter((name) => name.endsWith('.worker.ts'))) {
    entries[path.basename(file, '.ts')] = file;
  }
  await build({
    entryPoints: Object.fromEntries(Object.entries(entries).filter(([, file]) => fs.existsSync(file))),
    outdir: 'dist',
    chunkNames: 'parts/[name]-[hash]',
    bundle: true,
    splitting: true,
    packages: 'external',
    format: 'esm',
    platform: 'node',
    target: 'node20.19',
    define: { LARDER_VERSION: JSON.stringify(manifest.version) },
    logLevel: 'warning',
  });
}

async function buildWasm() {
  for (const file of sources.filter((name) => path.basename(path.dirname(name)) === 'assembly')) {
    const output = `dist/wasm/${path.basename(file, '.ts')}.wasm`;
    if (modified(output) > modified(file)) continue;
    const { default: compiler } = await import('assemblyscript/asc');
    const flags = ['-O3', '--runtime', 'stub', '--noAssert', '--importMemory', '--use', 'abort='];
    const { error, stderr } = await compiler.main([file, '--outFile', output, ...flags]);
    if (error) throw new Error(`${file}: ${stderr}`);
  }
}

removeOldScripts();
await buildScripts();
await buildWasm();
const steps = new URL('build-steps/', import.meta.url);
for (const step of fs.existsSync(steps) ? fs.readdirSync(steps).sort() : [])
  await import(new URL(step, steps));
if (process.argv.includes('--types')) {
  const flags = ['--declaration', '--emitDeclarationOnly', '--noCheck'];
  execFileSync(process.execPath, ['node_modules/typescript/bin/tsc', ...flags], { stdio: 'inherit' });
}
