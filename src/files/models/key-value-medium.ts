import { escapeName } from '../../storage/disk/names.js';

/**
 * The base of the media that have no real folders. A path is just a key, so nothing has to be
 * looked up or created to build one.
 */
export abstract class KeyValueMedium {
  readonly place: object;
  readonly base: string;

  constructor(place: object, base: string) {
    this.place = place;
    this.base = base;
  }

  join(folder: string, segment: string): string {
    return this.prefixOf(folder) + segment;
  }

  findSegment(_folder: string, name: string): string {
    return escapeName(name);
  }

  newSegment(_folder: string, name: string): string {
    return escapeName(name);
  }

  /** The `paths` that are `depth` levels below `folder`, each as its segments from that folder on. */
  protected segmentsBelow(paths: Iterable<string>, folder: string, depth: number): string[][] {
    const prefix = this.prefixOf(folder);
    return [...paths]
      .filter((path) => path.startsWith(prefix))
      .map((path) => path.slice(prefix.length).split('/'))
      .filter((segments) => segments.length === depth);
  }

  protected prefixOf(folder: string): string {
    return folder === '' || folder === '/' ? folder : `${folder}/`;
  }
}
