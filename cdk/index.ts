export type { Scope } from '../shared/access/roles.js';
export type { DataStorageClass, LarderRepositoryProps, ObjectLockProps, ReplicaProps } from './props.js';
export { LarderRepository } from './repository.js';
