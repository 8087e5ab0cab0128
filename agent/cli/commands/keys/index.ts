import type { CommandEntry } from '../../command.js';

export const KEYS_COMMANDS: CommandEntry[] = [
  { name: 'key', summary: 'export and manage keys', load: () => import('./key.js') },
];
