import assert from "node:assert/strict";
import type { Buffer } from "node:buffer";
import type { ConnectionOptions } from "node:tls";
import {
  columnsOf,
  cstrings,
  fieldsOf,
  type Message,
  PgError,
  type Row,
  valuesOf,
} from "./backend.ts";
import * as msg from "./frontend.ts";
import { md5Response, scramExchange } from "./passwords.ts";
import { type Address, ConnectionClosed, openSocket, Wire } from "./wire.ts";

export interface LoginOptions {
  user?: string;
  database?: string;
  password?: string;
  /** Further startup parameters. */
  parameters?: Record<string, string>;
  version?: number;
  /** Sends SSLRequest and starts TLS with these options first. */
  tls?: ConnectionOptions;
  /** Uses SCRAM-SHA-256-PLUS, bound to this hash of the server's certificate. */
  certificateHash?: Uint8Array;
}

export type ConnectOptions = Address & LoginOptions;

/** A PostgreSQL client that sends exactly what it is told to. */
export class Client extends Wire {
  /** The latest value of each ParameterStatus. */
  readonly parameters: Record<string, string> = {};
  readonly notices: Record<string, string>[] = [];
  readonly notifications: { pid: number; channel: string; payload: string }[] = [];
  /** The codes of the Authentication messages seen: 3 plain, 5 md5, 10 to 12 SASL, 0 done. */
  readonly authentications: number[] = [];
  /** The body of BackendKeyData. */
  key!: Buffer;
  /** Of the latest ReadyForQuery: I, T or E. */
  status = "";
  #address!: Address;

  /** Connects and sends nothing. */
  static async open(address: Address): Promise<Client> {
    const client = new Client(await openSocket(address));
    client.#address = address;
    return client;
  }

  /** Connects and logs in. A refusal is thrown as a `PgError`. */
  static async connect(options: ConnectOptions): Promise<Client> {
    const client = await Client.open(options);
    try {
      await client.login(options);
      return client;
    } catch (error) {
      client.kill();
      throw error;
    }
  }

  async login(options: LoginOptions = {}): Promise<Message[]> {
    const { user = "postgres", database = "postgres", password = "" } = options;
    if (options.tls) {
      this.send(msg.sslRequest());
      assert.equal(String(await this.readBytes(1)), "S", "the server declined TLS");
      await this.startTls(options.tls);
    }
    this.send(msg.startup({ user, database, ...options.parameters }, options.version));
    const scram = scramExchange(password, options.certificateHash);
    const messages = [];
    let serverFinal;
    while (true) {
      const message = await this.read();
      messages.push(message);
      if (message.type === "E") throw new PgError(message);
      if (message.type === "Z") return messages;
      if (message.type !== "R") continue;
      const code = message.body.readInt32BE(0);
      const data = message.body.subarray(4);
      this.authentications.push(code);
      if (code === 3) this.send(msg.password(password));
      else if (code === 5) this.send(msg.password(md5Response(user, password, data)));
      else if (code === 10) this.send(msg.saslInitial(scram.mechanism, scram.first));
      else if (code === 11) {
        const { final, expectedServerFinal } = scram.answer(String(data));
        serverFinal = expectedServerFinal;
        this.send(msg.saslResponse(final));
      } else if (code === 12) assert.equal(String(data), serverFinal, "wrong server signature");
      else assert.equal(code, 0, "unknown authentication request");
    }
  }

  override async read(): Promise<Message> {
    const message = await super.read();
    const { type, body } = message;
    if (type === "Z") this.status = String(body);
    else if (type === "K") this.key = body;
    else if (type === "N") this.notices.push(fieldsOf(message));
    else if (type === "S") {
      const [name, value] = cstrings(body);
      this.parameters[name] = value;
    } else if (type === "A") {
      const [channel, payload] = cstrings(body.subarray(4));
      this.notifications.push({ pid: body.readInt32BE(0), channel, payload });
    }
    return message;
  }

  /** Runs a simple Query, or an extended one when given values. Throws a `PgError` on error. */
  query(sql: string, values?: msg.Value[]): Promise<Row[]> {
    if (!values) this.send(msg.query(sql));
    else {
      const { parse, bind, describePortal, execute, sync } = msg;
      this.send(parse("", sql), bind("", values), describePortal(), execute(), sync());
    }
    return awaitedLater(this.result());
  }

  /** The first column of the first row. */
  value(sql: string, values?: msg.Value[]): Promise<string | null | undefined> {
    return awaitedLater(this.query(sql, values).then((rows) => Object.values(rows[0] ?? {})[0]));
  }

  /** Reads through ReadyForQuery, and returns the rows or throws the error. */
  async result(): Promise<Row[]> {
    const rows: Row[] = [];
    let names: string[] = [];
    let failure: PgError | undefined;
    try {
      for (let message; (message = await this.read()).type !== "Z";) {
        if (message.type === "E") failure ??= new PgError(message);
        else if (message.type === "T") names = columnsOf(message).map((column) => column.name);
        else if (message.type === "D") {
          rows.push(Object.fromEntries(valuesOf(message).map((v, i) => [names[i] ?? i, v])));
        }
      }
    } catch (error) {
      if (!failure || !(error instanceof ConnectionClosed)) throw error;
    }
    if (failure) throw failure;
    return rows;
  }

  /** Sends a CancelRequest for this client, and waits until its connection is closed. */
  async cancel(address: Address = this.#address): Promise<void> {
    const wire = new Wire(await openSocket(address));
    wire.send(msg.cancelRequest(this.key));
    await wire.closed().finally(() => wire.kill());
  }

  /** Says Terminate and closes. */
  async close(): Promise<void> {
    if (this.socket.writable && this.socket.writableLength === 0) await this.write(msg.terminate());
    this.kill();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/** Tests start a query, act elsewhere, then await it; failing meanwhile must not end the run. */
function awaitedLater<T>(promise: Promise<T>): Promise<T> {
  promise.catch(() => {});
  return promise;
}
