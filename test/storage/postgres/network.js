// A TCP proxy between clients and a test's own server, which can cut or silence connections. A client
// blocks its thread while it waits, so it must not run in the same process as the proxy.
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { urlAt } from '../../support/postgres.js';

/** The name of the prepared statement that commits. */
const COMMIT = Buffer.from('append\0');

/**
 * Ways to cut a connection at a commit. Each gets the sockets to the client (`near`) and to the server
 * (`far`), and the commit's bytes, which have not been passed on yet.
 */
export const CUTS = {
  before: (near, far) => (near.destroy(), far.destroy()),
  during: (near, far, bytes) => (near.destroy(), far.end(bytes.subarray(0, bytes.length >> 1))),
  /** The server gets the whole commit, and is still working on it when the client reconnects. */
  sent: (near, far, bytes) => (near.destroy(), far.write(bytes)),
  after: (near, far, bytes) =>
    far
      .once('data', () => CUTS.before(near, far))
      .resume()
      .write(bytes),
  /** The server is not told, and keeps the session with its lock. */
  'on one side': (near) => near.destroy(),
  'in silence before': () => {},
  'in silence after': (near, far, bytes) => far.write(bytes),
};

export async function startNetwork(server) {
  const pairs = new Set();
  const network = {
    server,
    /** Whether new connections get through. */
    isOpen: true,
    /** Whether a blocked connection is left hanging, rather than closed. */
    isSilent: false,
    /** How many connections have been asked for. */
    attempts: 0,
    /** Called in place of passing on the next commit. */
    atCommit: undefined,
    /** `onRequest` gets all bytes that a client sends, and `onAnswer` all that it receives. */
    onRequest: () => {},
    onAnswer: () => {},
    cutAll: () => pairs.forEach((pair) => CUTS.before(...pair.sockets)),
    /** Ends the present connections for their clients, and the server is not told. */
    cutClientSide: () => pairs.forEach((pair) => ((pair.isCut = true), pair.sockets[0].destroy())),
    /** From now on nothing passes on the present connections, not even their end. */
    silence: () => pairs.forEach((pair) => (pair.isCut = true)),
    close: () => (listener.close(), network.cutAll()),
  };
  const listener = createServer({ noDelay: true }, (near) => {
    network.attempts++;
    if (!network.isOpen)
      return network.isSilent ? near.on('error', () => {}).unref() : near.destroy();
    const far = connect({ host: '127.0.0.1', port: network.server.port, noDelay: true });
    const pair = { sockets: [near, far], isCut: false };
    pairs.add(pair);
    for (const socket of pair.sockets) {
      socket.on('error', () => {}).on('close', () => pair.isCut || CUTS.before(near, far));
      socket.unref();
    }
    far.on('data', (bytes) => pair.isCut || (network.onAnswer(bytes), near.write(bytes)));
    near.on('data', (bytes) => {
      if (pair.isCut) return;
      network.onRequest(bytes);
      const { atCommit } = network;
      if (!atCommit || !bytes.includes(COMMIT)) return far.write(bytes);
      network.atCommit = undefined;
      pair.isCut = true;
      atCommit(near, far, bytes);
    });
  });
  await once(listener.listen(0, '127.0.0.1').unref(), 'listening');
  return Object.assign(network, { url: urlAt(listener.address().port) });
}
