#!/usr/bin/env node
declare const LARDER_VERSION: string;

const args = process.argv.slice(2);
if (args.length === 1 && (args[0] === '--version' || args[0] === '-V')) {
  process.stdout.write(`${LARDER_VERSION}\n`);
} else {
  // Should the work ever stall with nothing left to wait for, Node would exit as if it had succeeded.
  process.exitCode = 1;
  const { run } = await import('./program.js');
  const { exactArguments } = await import('../fs/text-path.js');
  process.exitCode = await run(exactArguments(), LARDER_VERSION);
}

export {};
