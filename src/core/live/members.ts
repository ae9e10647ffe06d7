/**
 * Descriptors for copying an object's methods and getters to another object, as non-enumerable
 * properties.
 */
export function hiddenMembers<T extends object>(
  members: T & ThisType<object>,
): PropertyDescriptorMap {
  const descriptors: PropertyDescriptorMap = {};
  for (const key of Reflect.ownKeys(members)) {
    descriptors[key] = { ...Reflect.getOwnPropertyDescriptor(members, key), enumerable: false };
  }
  return descriptors;
}
