import type { CommandEntry } from '../../command.js';

export const TOOLS_COMMANDS: CommandEntry[] = [];
