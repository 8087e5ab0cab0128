import { fileURLToPath } from 'node:url';

/** The folder of the prebuilt handlers, beside the built construct. */
export const HANDLERS = fileURLToPath(new URL('lambda', import.meta.url));
