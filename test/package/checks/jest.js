import { tool } from '../project.js';

const jest = (project, ...args) =>
  project.run(tool('jest'), '--cacheDirectory=jest-cache', '--testTimeout=120000', ...args);

export default {
  'Jest with no configuration': ({ project }) => jest(project, 'jest/require'),
  'ts-jest with only its preset': ({ project }) => jest(project, '--preset=ts-jest', 'jest/typed'),

  'Jest in its mode for ES modules'({ project }) {
    project.env.NODE_OPTIONS = '--experimental-vm-modules';
    return jest(project, 'jest/modules');
  },
};
