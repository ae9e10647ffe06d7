import { escapeName } from '../../storage/disk/names.js';

/** What the media share whose paths are only keys, and whose folders need not be made. */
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

  /** The ways from a folder to those of the paths that lie `depth` levels below it. */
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
