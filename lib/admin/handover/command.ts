/**
 * The two commands by which a new process, started with `-R`, takes over from this one.
 *
 * `HANDOVER <format>` suspends the pooler and passes its descriptors. Until `HANDOVER COMMIT` the
 * successor may give up, and this process then carries on. COMMIT describes the connections and ends
 * the process in the same turn, so the two never both use a socket.
 */
import type { Client } from "../../pool/client.ts";
import type { Connection } from "../../pool/connection.ts";
import { type Command, CommandError, type Pending, type Reply } from "../command.ts";
import type { Operator } from "../operator.ts";
import { Suspension } from "../suspension.ts";
import { columns } from "../table.ts";
import { clientIsPortable, mayStopForHandover, serverIsPortable } from "./portable.ts";
import { saveSnapshot } from "./save.ts";
import { encodeSnapshot, SNAPSHOT_FORMAT } from "./snapshot.ts";

/** In place of a connection's id, for a listening socket. */
export const LISTENER_ID = 0;

class Handover extends Suspension {
  /** The connections whose descriptors the successor has. */
  readonly passed = new Set<Connection>();
}

function passDescriptors({ core }: Client, { passed }: Handover): Reply {
  for (const pool of core.pools) {
    for (const client of pool.clients) if (clientIsPortable(client)) passed.add(client);
    for (const server of pool.allServers()) if (serverIsPortable(server)) passed.add(server);
  }
  const sockets = [
    ...core.ports.network.listeners().map(({ descriptor }) => ({ id: LISTENER_ID, descriptor })),
    ...Array.from(passed, ({ id, socket }) => ({ id, descriptor: socket!.descriptor })),
  ];
  return {
    tag: "HANDOVER",
    rows: sockets.map(({ id }) => [id]),
    descriptors: sockets.map(({ descriptor }) => descriptor),
  };
}

function begin(operator: Operator, client: Client, format: string): Pending {
  if (format !== SNAPSHOT_FORMAT) {
    throw new CommandError(`the running process hands over in format ${SNAPSHOT_FORMAT} only`);
  }
  if (client.socket!.descriptor < 0) {
    throw new CommandError("the running process uses io_engine deno, which cannot pass sockets");
  }
  let handover: Handover;
  const suspended = operator.suspend(() =>
    handover = new Handover(client.core, mayStopForHandover, client)
  );
  return { ...suspended, poll: () => suspended.poll() && passDescriptors(client, handover) };
}

function commit(operator: Operator, client: Client): Pending {
  const poll = () => {
    const { suspension } = operator;
    if (!(suspension instanceof Handover) || suspension.holder !== client) {
      throw new CommandError("no handover is under way on this connection");
    }
    if (!suspension.still) return null;
    const snapshot = encodeSnapshot(saveSnapshot(client.core, suspension.passed));
    client.core.ports.log.write("LOG", "handed over to a new process, exiting");
    operator.exit("takeover");
    return { tag: "HANDOVER", rows: [[snapshot]] };
  };
  return { poll };
}

export function handoverCommand(operator: Operator, written: string): Command {
  const argument = written.toUpperCase();
  return argument === "COMMIT"
    ? { needs: "owner", columns: columns("snapshot"), run: (client) => commit(operator, client) }
    : {
      needs: "owner",
      columns: columns("id:int8"),
      run: (client) => begin(operator, client, argument),
    };
}
