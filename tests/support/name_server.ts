import { createSocket } from "node:dgram";
import packets from "dns-packet";

export interface NameRecord {
  type: "A" | "AAAA" | "CNAME" | "SOA";
  /** An address, a name, or for SOA the serial. */
  data: string | number;
  ttl?: number;
}

const SERVFAIL = 2;
const NXDOMAIN = 3;

/** A DNS server on loopback, whose records a test may change at any time. */
export async function startNameServer(records: Record<string, NameRecord[]> = {}) {
  const socket = createSocket("udp4");
  await new Promise<void>((resolve) => socket.bind(0, "127.0.0.1", resolve));
  const server = {
    records,
    /** Each question so far, as `A name`. */
    questions: [] as string[],
    /** Decides what happens to a question, in place of an answer. */
    fault: (_question: string): "silence" | "failure" | null => null,
    /** The line for a `resolv.conf`. */
    line: `nameserver 127.0.0.1:${socket.address().port}\n`,
    [Symbol.asyncDispose]: () => new Promise<void>((resolve) => socket.close(resolve)),
  };

  const answersFor = (name: string, wanted: string): object[] =>
    (records[name] ?? []).flatMap(({ type, data, ttl = 300 }) => {
      if (type === "CNAME") return [{ name, type, ttl, data }, ...answersFor(String(data), wanted)];
      if (type !== wanted) return [];
      const soa = { mname: name, rname: name, serial: data };
      return [{ name, type, ttl, data: type === "SOA" ? soa : data }];
    });

  socket.on("message", (bytes, sender) => {
    const { id, questions } = packets.decode(bytes);
    const name = questions[0].name.toLowerCase();
    const question = `${questions[0].type} ${name}`;
    server.questions.push(question);
    const fault = server.fault(question);
    if (fault === "silence") return;
    const code = fault ? SERVFAIL : name in records ? 0 : NXDOMAIN;
    const flags = packets.RECURSION_DESIRED | packets.RECURSION_AVAILABLE | code;
    const answers = code === 0 ? answersFor(name, questions[0].type) : [];
    const reply = packets.encode({ type: "response", id, flags, questions, answers });
    socket.send(reply, sender.port, sender.address);
  });
  return server;
}
