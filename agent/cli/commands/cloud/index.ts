import type { CommandEntry } from '../../command.js';

export const CLOUD_COMMANDS: CommandEntry[] = [];
