/** Pairing a client with a server, and parting them. */
import type { Client } from "../pool/client.ts";
import type { Server } from "../pool/server.ts";
import { parameterStatus } from "../protocol/backend.ts";
import { UNREAD } from "../session/effects.ts";
import { SessionState } from "../session/session_state.ts";
import { closeServer } from "./close.ts";
import { restingPhase } from "./errand.ts";
import { replyPhase } from "./forward/replies.ts";
import { applyParameters } from "./parameters.ts";
import { release } from "./release.ts";
import { changeHands } from "./transparent/isolation.ts";

/** Links the two, with nothing sent to either. */
export function attach(client: Client, server: Server): void {
  const { link, pool } = server;
  server.moveTo("active");
  server.client = client;
  server.phase = replyPhase();
  client.server = server;
  client.state = "active";
  // A client that predates a change to transparent mode joins it; one that has it keeps it.
  if (pool.policy.mode === "transparent" && client.replication === "none") {
    client.session ??= new SessionState(client.parameters);
  }
  server.mode = client.replication !== "none"
    ? "session"
    : client.session !== null
    ? "transparent"
    : pool.policy.mode;
  link.followsStatements = server.mode === "transparent" ||
    (server.mode !== "session" && server.core.settings.max_prepared_statements > 0);
  link.used =
    link.erred =
    link.leavesOpen =
    link.openIsGuess =
    link.meaningInDoubt =
      false;
  link.queryStartMs = link.transactionStartMs = -1;
  // A batch that was abandoned has left its number to the next.
  link.unnamedBatch = -1;
  link.portalScan = UNREAD;
  link.namedPortals = link.freshCopy = null;
  server.idleSinceMs = server.core.clock.nowMs;
}

/**
 * Gives a client a server. Returns true if its requests can flow now; otherwise it is stalled, and
 * will be woken when the server has its parameters.
 */
export function assign(client: Client, server: Server, waitedMs = 0): boolean {
  attach(client, server);
  const transparent = server.mode === "transparent";
  if ((server.transparent ??= transparent) !== transparent) {
    // The two kinds of client cannot undo each other's settings. This one will take another server.
    client.stall();
    detach(server);
    closeServer(server, "pool mode changed");
    client.core.timers.add(0, () => client.wake());
    return false;
  }
  const { stats, traffic } = server.pool;
  traffic.assignments++;
  traffic.waitMs += waitedMs;
  stats.total.assignments++;
  stats.total.waitMs += waitedMs;
  stats.waitTimes.add(waitedMs);

  const { statements } = server;
  if (statements.borrowed.size > 0) {
    for (const [name, handle] of statements.borrowed) {
      if (handle === null || client.statements?.get(name) !== handle) statements.giveBack(name);
    }
  }
  const unbroken = server.lastClientId === client.id && client.lastServerId === server.id;
  if (!unbroken) {
    if (transparent) changeHands(server);
    server.capture.clear();
    server.lastClientId = client.id;
    client.lastServerId = server.id;
  }
  if (server.parameters !== null && server.parameters.equals(client.parameters)) return true;
  if (applyParameters(server, client.parameters, transparent, () => parametersApplied(server))) {
    return true;
  }
  client.stall();
  return false;
}

function parametersApplied(server: Server): void {
  const { client } = server;
  if (client === null) return release(server);
  server.phase = replyPhase();
  if (client.session?.echoed) correctEchoes(client, server);
  client.wake();
}

/** At login the client was told its start-up values as it had spelled them, `utf8` for `UTF8`. */
function correctEchoes(client: Client, { reported }: Server): void {
  client.session!.echoed = false;
  for (const [name, value] of client.parameters.values) {
    const canonical = reported.get(name) ?? value;
    if (canonical !== value) client.send(parameterStatus(reported.spelling(name), canonical));
  }
}

export function detach(server: Server): void {
  const client = server.client!;
  server.client = client.server = null;
  if (client.state === "active") client.state = "idle";
  if (server.phase === replyPhase()) server.phase = restingPhase();
  server.updateReading();
  client.updateReading();
}
