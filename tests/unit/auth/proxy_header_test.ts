import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import * as fc from "fast-check";
import { includesEndpoint, parseNetworks } from "../../../lib/auth/networks.ts";
import { MAX_PROXY_HEADER_BYTES, parseProxyHeader } from "../../../lib/auth/proxy_header.ts";
import { int16, sslRequest, startup } from "../../support/frontend.ts";

const SIGNATURE = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const v2 = (command, family, body) =>
  Buffer.from([...SIGNATURE, command, family, ...int16(body.length), ...body]);
const v1 = (text) => Buffer.from(`PROXY ${text}\r\n`);
const tcp = (address, port = 0) => ({ kind: "tcp", address, port });

Deno.test("both versions name the client, whatever follows and however they are cut", () => {
  const four = fc.uint8Array({ minLength: 4, maxLength: 4 });
  fc.assert(
    fc.property(four, fc.nat(65535), fc.uint8Array(), fc.uint8Array(), (ip, port, tlv, rest) => {
      const source = tcp(ip.join("."), port);
      for (
        const header of [
          v1(`TCP4 ${source.address} 10.0.0.1 ${port} 6432`),
          v2(0x21, 0x11, [...ip, 10, 0, 0, 1, ...int16(port), 0, 1, ...tlv]),
        ]
      ) {
        const expected = { kind: "complete", length: header.length, source };
        assert.deepEqual(parseProxyHeader(Buffer.concat([header, rest])), expected);
        for (let cut = 0; cut < header.length; cut++) {
          assert.equal(parseProxyHeader(header.subarray(0, cut)).kind, "incomplete");
        }
      }
    }),
    { seed: 4, numRuns: 200 },
  );
});

Deno.test("IPv6 sources are written in short form, and mapped ones as IPv4", () => {
  const source = (header) => parseProxyHeader(header).source;
  assert.deepEqual(source(v1("TCP6 2001:0db8:0:0:0:0:0:1 ::1 5 6")), tcp("2001:db8::1", 5));
  assert.deepEqual(source(v1("TCP6 ::ffff:10.1.2.3 ::1 5 6")), tcp("10.1.2.3", 5));
  const body = [0xfe, 0x80, ...Array(13).fill(0), 9, ...Array(16).fill(0), 0, 5, 0, 6];
  assert.deepEqual(source(v2(0x21, 0x21, body)), tcp("fe80::9", 5));
});

Deno.test("a balancer's own connection names no client", () => {
  for (const header of [v1("UNKNOWN"), v1("UNKNOWN a b"), v2(0x20, 0, []), v2(0x21, 0, [1])]) {
    const expected = { kind: "complete", length: header.length, source: null };
    assert.deepEqual(parseProxyHeader(header), expected);
  }
});

Deno.test("a malformed header is invalid, and PostgreSQL's own openings are no header", () => {
  const malformed = [
    v1("TCP4 1.2.3.4 1.2.3.4 1"),
    v1("TCP4 ::1 ::1 1 1"),
    v1("TCP4 010.2.3.4 1.2.3.4 1 1"),
    v1("TCP4 1.2.3.4 1.2.3.4 65536 1"),
    v1("UDP4 1.2.3.4 1.2.3.4 1 1"),
    v1("UNKNOWN " + "x".repeat(100)),
    v2(0x31, 0x11, Array(12).fill(0)),
    v2(0x21, 0x12, Array(12).fill(0)),
    v2(0x21, 0x11, Array(11).fill(0)),
    v2(0x21, 0x11, Array(MAX_PROXY_HEADER_BYTES).fill(0)).subarray(0, 16),
  ];
  for (const header of malformed) assert.equal(parseProxyHeader(header).kind, "invalid");
  for (const opening of [startup({ user: "a" }), sslRequest(), Buffer.from([0x16])]) {
    assert.equal(parseProxyHeader(opening).kind, "absent");
  }
});

Deno.test("arbitrary bytes after a signature never throw or claim more than arrived", () => {
  const starts = [v1("TCP4 ").subarray(0, -2), SIGNATURE, [...SIGNATURE, 0x21, 0x11, 0]];
  fc.assert(
    fc.property(fc.constantFrom(...starts), fc.uint8Array({ size: "medium" }), (start, rest) => {
      const bytes = Buffer.from([...start, ...rest]);
      const header = parseProxyHeader(bytes);
      assert.ok(header.kind !== "complete" || header.length <= bytes.length);
    }),
    { seed: 5, numRuns: 2000 },
  );
});

Deno.test("a list of networks holds just the addresses that it names", () => {
  const networks = parseNetworks("10.0.0.0/9, 192.168.1.7,fd00::/8").value;
  const holds = (address) => includesEndpoint(networks, tcp(address));
  assert.ok(["10.127.255.255", "::ffff:10.0.0.1", "192.168.1.7", "fdff::1"].every(holds));
  assert.ok(!["10.128.0.0", "192.168.1.8", "fe00::1", "a00::"].some(holds));
  const unix = { kind: "unix", address: "/tmp/s", port: 0 };
  assert.ok(!includesEndpoint(networks, unix));
  assert.ok(includesEndpoint(parseNetworks("unix").value, unix));
  for (const bad of ["10.0.0.0/33", "10/8", "example.com", "::/129", "1.2.3.4/"]) {
    assert.match(parseNetworks(bad).error, /is not an address/);
  }
});
