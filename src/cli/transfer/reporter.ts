/** Where an import, an export or a restore sends its progress and its warnings. */
export interface Reporter {
  /** Starts a phase of the work. `total` is in the unit of `advance`, or 0 if it is not known. */
  beginProgress(label: string, total: number): void;
  advance(amount: number): void;
  warn(warning: { code: string; message: string }): void;
}
