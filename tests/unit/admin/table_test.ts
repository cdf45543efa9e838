import assert from "node:assert/strict";
import { Buffer } from "node:buffer";
import { columns, dataRow } from "../../../lib/admin/table.ts";

/** The hexadecimal bytes of one cell, without the message's header. */
const binary = (type: string, cell: string | number | bigint) =>
  Buffer.from(dataRow(columns(`c:${type}`), [cell], [1]).subarray(11)).toString("hex");

Deno.test("binary cells are what PostgreSQL's send functions give", () => {
  assert.equal(binary("int4", -2), "fffffffe");
  assert.equal(binary("int8", 2 ** 40 + 1.9), "0000010000000001");
  assert.equal(binary("int8", -1n), "ffffffffffffffff");
  assert.equal(binary("numeric", 0), "0000000000000000");
  assert.equal(binary("numeric", 123456789), "0003000200000000" + "000109291a85");
  assert.equal(binary("text", "é"), "c3a9");
});
