import { fingerprintOf } from '../../../../../shared/crypto/key-set.js';
import { addMaster, removeMaster } from '../../../../operations/keys/change.js';
import { createMaster } from '../../../../operations/keys/generate.js';
import { openHolder } from '../../../../operations/keys/holder.js';
import { readKeyInput } from '../../../../operations/keys/key-input.js';
import { parseMasterPublicKey } from '../../../../operations/keys/pem.js';
import { addExamples, addNotes, type Define } from '../../command.js';

export const defineMaster: Define = (command, context) => {
  command.description('keep a copy of the key in the bucket for an RSA key held elsewhere');
  addExamples(command, ['larder key master create', 'larder key master add master-public.pem']);

  const creating = command
    .command('create')
    .description('write a new master key as master-private.pem and master-public.pem')
    .argument('[folder]', 'where to write them', '.')
    .action((folder: string) => {
      const result = createMaster(folder);
      context().output.summary(result, () => [
        `Wrote master key ${result.id}.`,
        `Give ${result.publicFile} to "larder key master add", once for each repository.`,
        `Move ${result.privateFile} off this machine: it will open all of them.`,
      ]);
    });
  addExamples(creating, ['larder key master create /media/usb']);

  const adding = command
    .command('add')
    .description("keep a copy of this repository's key for a master key, now and after each rotation")
    .argument('<pem>', 'the public half')
    .action(async (file: string) => {
      const { opening, output, signal } = context();
      const { text, name } = await readKeyInput(file, signal);
      const publicKey = parseMasterPublicKey(text, name);
      await context().withoutKey(async (connection) => {
        const id = await addMaster(await openHolder(connection, opening), publicKey);
        const fingerprint = fingerprintOf(connection.config);
        output.summary({ id, fingerprint }, () => [
          `Master key ${id} can now recover this repository: larder import URL --master-key PRIVATE.pem --key-fingerprint ${fingerprint}`,
          'Keep that fingerprint with the master key: it shows that the repository is yours.',
        ]);
      });
    });
  addNotes(adding, [
    'Any RSA key of 2,048 to 16,384 bits in PEM will do: PKCS #1 or #8, or a certificate. One can recover many repositories. Its private half may have a passphrase, which "openssl pkey -aes256" sets.',
  ]);
  addExamples(adding, ['larder key master add master-public.pem']);

  const removing = command
    .command('remove')
    .description('stop keeping a copy for a master key')
    .argument('<id>', 'as "key list" shows it')
    .action((typed: string) =>
      context().withoutKey(async (connection) => {
        const { opening, output } = context();
        const id = typed.toLowerCase();
        await removeMaster(await openHolder(connection, opening), id);
        output.summary({ id }, () => [
          `Removed master key ${id}. Its holder may have kept the key: "larder key rotate" shuts them out of new data.`,
        ]);
      }),
    );
  addExamples(removing, ['larder key master remove 3f9a6c0d12b4e877']);
};
