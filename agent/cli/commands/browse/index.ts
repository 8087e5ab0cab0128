import type { CommandEntry } from '../../command.js';

export const BROWSE_COMMANDS: CommandEntry[] = [];
