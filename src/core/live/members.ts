/** The descriptors that put an object's methods and getters on another, not enumerable. */
export function hiddenMembers<T extends object>(
  members: T & ThisType<object>,
): PropertyDescriptorMap {
  const descriptors: PropertyDescriptorMap = {};
  for (const key of Reflect.ownKeys(members)) {
    descriptors[key] = { ...Reflect.getOwnPropertyDescriptor(members, key), enumerable: false };
  }
  return descriptors;
}
