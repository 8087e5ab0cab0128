import path from 'node:path';
import { LarderError } from '../../../../shared/errors.js';
import { writeKeyFile } from '../../../repository/keyring.js';
import { addExamples, type Define } from '../../command.js';

export const define: Define = (command, context) => {
  const exporting = command
    .command('export')
    .description('write the key to a file, to keep somewhere else')
    .argument('<file>')
    .action((file: string) =>
      context().withRepository('full', async ({ key }) => {
        if (!key.encrypted) throw new LarderError('This repository is not encrypted, so it has no key.');
        writeKeyFile(file, key, { replace: false });
        context().output.summary({ file: path.resolve(file) }, () => [
          `Wrote the key to ${file}. Whoever holds it and can read the bucket can read every backup.`,
        ]);
      }),
    );
  addExamples(exporting, ['larder key export /media/usb/laptop.key']);
};
