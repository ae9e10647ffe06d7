import { registerType } from 'perdure';

export class Point {
  x = 0;
}
registerType({ name: 'Point', class: Point });
