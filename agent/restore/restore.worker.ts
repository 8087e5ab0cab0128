import { serve } from '../threads/protocol.js';
import { createTaskRunner } from './task-runner.js';

serve(createTaskRunner);
