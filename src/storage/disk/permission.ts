import { codeOf } from '../../errors.js';

/** The flag that grants each `permission` named in Node's errors. */
const FLAGS: Record<string, string> = {
  FileSystemRead: '--allow-fs-read',
  FileSystemWrite: '--allow-fs-write',
  WorkerThreads: '--allow-worker',
};

/** Whether Node's permission model refused a call. Such a call has had no effect. */
export const isDenied = (error: unknown) => codeOf(error) === 'ERR_ACCESS_DENIED';

/** What to do if Node's permission model has caused an error, as a sentence without its full stop. */
export function permissionAdvice(error: unknown): string | undefined {
  if (codeOf(error) === 'ERR_DLOPEN_DISABLED')
    return process.permission ? 'Start Node with --allow-addons' : 'Start Node without --no-addons';
  if (!isDenied(error)) return undefined;
  const { permission = '', resource } = error as { permission?: string; resource?: string };
  const flag = FLAGS[permission];
  if (flag === undefined)
    return "No flag of Node's permission model allows this call, so only a process without --permission can write here";
  return `Start Node with ${flag}${resource && flag.includes('-fs-') ? `=${resource}` : ''}`;
}
