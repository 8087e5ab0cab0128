import type { CommandEntry } from '../../command.js';

export const CLOUD_COMMANDS: CommandEntry[] = [
  { name: 'access', summary: 'print the S3 policy for a role', load: () => import('./access.js') },
];
