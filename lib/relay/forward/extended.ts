/** The messages of the extended protocol. Each function returns false to be offered its message again. */
import type { Client } from "../../pool/client.ts";
import type { Server } from "../../pool/server.ts";
import { HEADER_BYTES, Target } from "../../protocol/codes.ts";
import { ProtocolError, readBindValues, Reader } from "../../protocol/reader.ts";
import { type Scan, UNREAD } from "../../session/effects.ts";
import { Request } from "../../session/ledger.ts";
import { byteString, findZero } from "../../util/bytes.ts";
import { noteEffects, suspectEverything } from "../transparent/suspicion.ts";
import { closeGarbage } from "./hidden.ts";
import { closeNamed, parseNamed, useNamed } from "./named.ts";
import { noteTransactionControl } from "./simple.ts";
import { mayRunSteps, sendExecuteWithSteps } from "./steps.ts";
import { closeUnnamed, parseUnnamed, useUnnamed } from "./unnamed.ts";

/** A portal's name is looked up by string, so only this many are followed in one transaction. */
const NAMED_PORTALS = 1000;

export function relayParse(
  client: Client,
  server: Server,
  bytes: Uint8Array,
  start: number,
  stop: number,
  size: number,
): boolean {
  const name = start + HEADER_BYTES;
  const nameEnd = endOfName(bytes, name, stop);
  closeGarbage(server);
  if (nameEnd === name) return parseUnnamed(client, server, bytes, start, stop, size);
  if (server.link.followsStatements) return parseNamed(client, server, bytes, start, stop, size);
  if (server.core.settings.capture_statements) {
    const sqlEnd = findZero(bytes, nameEnd + 1, stop);
    server.capture.sql(bytes, nameEnd + 1, sqlEnd < 0 ? stop : sqlEnd);
    server.capture.named(byteString(bytes, name, nameEnd));
  }
  return pass(server, Request.Parse, bytes, start, stop);
}

export function relayBind(
  client: Client,
  server: Server,
  bytes: Uint8Array,
  start: number,
  stop: number,
  size: number,
): boolean {
  const { link } = server;
  const portal = start + HEADER_BYTES;
  const name = endOfName(bytes, portal, stop) + 1;
  const scan = useStatement(client, server, Request.Bind, bytes, start, name, stop, size);
  if (scan === null) return false;
  if (name === portal + 1) link.portalScan = scan;
  else if (server.mode !== "session") {
    if ((link.namedPortals ??= new Map()).size >= NAMED_PORTALS) link.namedPortals.clear();
    link.namedPortals.set(byteString(bytes, portal, name - 1), scan);
  } else link.portalScan = UNREAD;
  if (scan === UNREAD) suspectEverything(server);
  else if (scan.effects !== null && server.mode !== "session") {
    const whole = stop - start === size;
    noteEffects(
      client,
      server,
      scan.effects,
      () => whole ? readBindValues(new Reader(bytes, portal, stop)) : null,
    );
  }
  return true;
}

export function relayDescribe(
  client: Client,
  server: Server,
  bytes: Uint8Array,
  start: number,
  stop: number,
  size: number,
): boolean {
  const target = start + HEADER_BYTES;
  if (target >= stop || bytes[target] !== Target.Statement) {
    return pass(server, Request.Describe, bytes, start, stop);
  }
  return useStatement(client, server, Request.Describe, bytes, start, target + 1, stop, size) !==
    null;
}

export function relayExecute(
  client: Client,
  server: Server,
  bytes: Uint8Array,
  start: number,
  stop: number,
  size: number,
): boolean {
  const { link } = server;
  const portal = start + HEADER_BYTES;
  const portalEnd = endOfName(bytes, portal, stop);
  const scan = portalEnd === portal
    ? link.portalScan
    : link.namedPortals?.get(byteString(bytes, portal, portalEnd)) ?? UNREAD;
  const effects = server.mode === "session" || stop - start < size ? null : scan.effects;
  if (effects !== null && !mayRunSteps(client, server, effects)) return false;
  noteTransactionControl(server, scan);
  if (effects === null || effects.steps.length === 0) {
    return pass(server, Request.Execute, bytes, start, stop);
  }
  sendExecuteWithSteps(client, server, effects, bytes.subarray(start, stop));
  return true;
}

export function relayClose(
  client: Client,
  server: Server,
  bytes: Uint8Array,
  start: number,
  stop: number,
  size: number,
): boolean {
  const target = start + HEADER_BYTES;
  const nameEnd = endOfName(bytes, target + 1, stop);
  if (nameEnd + 1 !== start + size) throw new ProtocolError("invalid message format");
  if (bytes[target] === Target.Statement) {
    if (nameEnd === target + 1) return closeUnnamed(client, server);
    if (server.link.followsStatements) {
      return closeNamed(client, server, byteString(bytes, target + 1, nameEnd));
    }
  }
  return pass(server, Request.Close, bytes, start, stop);
}

/** Sends a Bind or Describe of the statement whose name is at `name`. Returns its scan, or null to wait. */
function useStatement(
  client: Client,
  server: Server,
  request: number,
  bytes: Uint8Array,
  start: number,
  name: number,
  stop: number,
  size: number,
): Scan | null {
  const nameEnd = endOfName(bytes, name, stop);
  closeGarbage(server);
  let scan: Scan | null = UNREAD;
  if (nameEnd === name) scan = useUnnamed(client, server);
  else if (server.link.followsStatements) {
    return useNamed(client, server, request, bytes, start, name, nameEnd, stop, size);
  } else if (server.core.settings.capture_statements) server.capture.bound(bytes, name, nameEnd);
  if (scan !== null) pass(server, request, bytes, start, stop);
  return scan;
}

function pass(
  server: Server,
  request: number,
  bytes: Uint8Array,
  start: number,
  stop: number,
): true {
  server.send(bytes, start, stop);
  server.ledger.push(request);
  return true;
}

function endOfName(bytes: Uint8Array, start: number, stop: number): number {
  const end = findZero(bytes, start, stop);
  if (end < 0) throw new ProtocolError("invalid string in message");
  return end;
}
