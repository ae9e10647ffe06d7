import { openStore } from '../core/collections/open.js';
import type { Store } from '../core/collections/store.js';
import type { AttachmentReference } from '../core/state/attachment-reference.js';
import { SnapshotImage } from '../core/state/image.js';
import { chunksOf } from '../core/store/attached-bytes.js';
import { codeOf } from '../errors.js';
import type { Finding, Report } from '../storage/repair/verify.js';
import { advance, beginProgress, endProgress } from './progress.js';
import { closing, type StoreArgument } from './store-argument.js';

/**
 * Checks the attachments of a store's state and history, and adds what is wrong to the report. The
 * store itself must be free of damage.
 */
export function verifyAttachments(report: Report, storeArgument: StoreArgument): Report {
  // The report already lists anything that the open would warn about.
  return closing(openStore(storeArgument.source, { readOnly: true, onWarning() {} }), (store) => {
    const { state, backend } = store.engine;
    const listed = [...state.attachments.values()];
    const [files, faults] = [[...report.files], [...report.faults]];
    const missing = new Set<string>();
    const note = (file: string, problem: string): Finding => ({
      file: backend.blobs.pathOf(file),
      offset: 0,
      problem,
    });
    beginProgress(
      'Checking attachments',
      listed.reduce((sum, { size }) => sum + size, 0),
    );
    for (const reference of listed) {
      try {
        for (const chunk of chunksOf(backend.blobs, reference)) advance(chunk.length);
        files.push(backend.blobs.pathOf(reference.file));
      } catch (error) {
        if (codeOf(error) === 'PERDURE_NOT_FOUND') missing.add(reference.id);
        else if (codeOf(error) !== 'PERDURE_CORRUPT') throw error;
        else faults.push(note(reference.file, 'is an attachment whose size or checksum is wrong'));
      }
    }
    endProgress();
    // A compaction may have removed an attachment meanwhile. A missing file is damage only if the
    // latest state still refers to it.
    for (const { id, file } of missing.size > 0 ? attachmentsInUse(store) : []) {
      if (missing.has(id) && !backend.blobs.has(file))
        faults.push(note(file, 'is an attachment that is missing'));
    }
    return { ...report, files, faults };
  });
}

/** Finds the attachments that the latest state refers to, by encoding a snapshot and discarding its bytes. */
function attachmentsInUse(store: Store): AttachmentReference[] {
  store.refresh();
  const image = new SnapshotImage(store.engine.state);
  for (const chunks = image.chunks(); !chunks.next().done;);
  image.close();
  return image.attachments;
}
