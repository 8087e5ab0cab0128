import type { Command } from 'commander';
import type { Settings } from '../../operations/setup/settings.js';
import { parsedBy } from './command.js';
import { UsageError } from '../../../shared/errors.js';
import { parseSize } from '../../../shared/units.js';

/** A bare number is MiB. */
function parseBundleSize(text: string): number {
  return parseSize(/\d$/.test(text) ? `${text}M` : text);
}

function parsePercent(text: string): number {
  if (!/^\d+%?$/.test(text.trim())) throw new UsageError('Give a whole percentage, such as 5.');
  return parseInt(text, 10);
}

/** The options that `init` and `config` share. */
export function addSettingsOptions(command: Command, defaults?: Settings): Command {
  const usual = (value?: string | number): string => (value ? ` (default: ${value})` : '');
  return command
    .option('--chunker <name/KiB>', `how files are cut into chunks${usual(defaults?.chunker)}`)
    .option('--compression <name/level>', `how chunks are compressed${usual(defaults?.compression)}`)
    .option('--hash <name>', `how chunks are named${usual(defaults?.hash)}`)
    .option(
      '--bundle-size <MiB>',
      `the size of the objects in the store${usual(defaults && defaults.bundleSize / 2 ** 20)}`,
      parsedBy(parseBundleSize),
    )
    .option(
      '--parity <percent>',
      `extra space for parity, with which damaged data is mended; try 5${usual(defaults && '0')}`,
      parsedBy(parsePercent),
    );
}

/** `--save-key` and `--no-save-key`, for `init` and `setup`. Given both, in either order, the copy is made. */
export function addSaveKeyOptions(command: Command): Command {
  let folder: string | undefined;
  return command
    .option('--save-key <folder>', 'write a copy of the key and a recovery sheet there, best on a USB stick')
    .option('--no-save-key', 'write no copy, and need no passphrase: you look after the key')
    .on('option:save-key', (given: string) => (folder = given))
    .on('option:no-save-key', () => folder !== undefined && command.setOptionValue('saveKey', folder));
}
