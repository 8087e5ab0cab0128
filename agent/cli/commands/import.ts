import { importRepository } from '../../repository/import.js';
import { addExamples, collect, type Define } from '../command.js';
import { formatCount } from '../units.js';

export const define: Define = (command, context) => {
  command
    .argument('<url>', 's3://BUCKET/PREFIX or a directory')
    .option('--key <file>', 'a key from "larder key export"; repeat to combine several', collect)
    .option('--name <name>', 'what to call its profile')
    .action(async (url: string, { key: keyFiles, name }: { key?: string[]; name?: string }) => {
      const { opening, output } = context();
      const result = await importRepository({ ...opening, url, keyFiles, name });
      output.summary(result, () => [
        `Imported ${result.url} as profile "${result.profile}", with ${formatCount(result.snapshots, 'snapshot')}.`,
        ...(result.encrypted ? [] : ['It is not encrypted: whoever can read the store can read your files.']),
        ...(result.writeOnly ? ['The key is write-only: this machine can back up, and cannot restore.'] : []),
      ]);
    });
  addExamples(command, ['larder import s3://my-bucket/laptop --key laptop.key']);
};
