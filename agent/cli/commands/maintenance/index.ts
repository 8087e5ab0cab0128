import type { CommandEntry } from '../../command.js';

export const MAINTENANCE_COMMANDS: CommandEntry[] = [];
