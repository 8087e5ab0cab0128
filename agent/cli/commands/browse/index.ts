import type { CommandEntry } from '../../command.js';

export const BROWSE_COMMANDS: CommandEntry[] = [
  { name: 'ls', summary: 'list the files in a snapshot', load: () => import('./ls.js') },
  { name: 'info', summary: 'show sizes, counts and details', load: () => import('./info.js') },
];
