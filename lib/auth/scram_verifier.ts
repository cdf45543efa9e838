import type { Outcome } from "../ports.ts";
import { equalInConstantTime, fromBase64, sha256, toBase64 } from "./digest.ts";
import {
  bindingAttribute,
  BOUND_HEADER,
  isNonce,
  readAttributes,
  SCRAM,
  SCRAM_PLUS,
  type ScramKeys,
  sign,
  xor,
} from "./scram.ts";
import { SCRAM_KEY_BYTES, type ScramSecret } from "./secret.ts";

/**
 * The server's half of SCRAM: `challenge`, `takeProof`, then `verify`. The keys are needed only
 * in the last step, so a client that stops half-way costs no key derivation.
 */
export class ScramVerifier {
  readonly #binding: Uint8Array | null;
  #bindingAttribute = "";
  #nonce = "";
  #transcript = "";
  #proof: Uint8Array | null = null;

  /** `binding` identifies our TLS certificate, where there is one. */
  constructor(binding: Uint8Array | null) {
    this.#binding = binding;
  }

  get mechanisms(): string[] {
    return this.#binding ? [SCRAM_PLUS, SCRAM] : [SCRAM];
  }

  /** Answers client-first-message with server-first-message. */
  challenge(
    mechanism: string,
    message: string,
    { salt, iterations }: Pick<ScramSecret, "salt" | "iterations">,
    nonce: Uint8Array,
  ): Outcome<string> {
    if (!this.mechanisms.includes(mechanism)) {
      return { ok: false, error: "client selected an invalid SASL authentication mechanism" };
    }
    const header = /^[^,]*,[^,]*,/.exec(message)?.[0] ?? "";
    const fault = this.#headerFault(mechanism, header);
    if (fault) return { ok: false, error: fault };
    const bare = message.slice(header.length);
    // The name in the startup packet is the one that counts, so `n=` is not read.
    const clientNonce = readAttributes(bare, "nr")?.[1];
    if (!clientNonce || !isNonce(clientNonce)) {
      return { ok: false, error: "malformed SCRAM client-first-message" };
    }
    const bound = header === BOUND_HEADER;
    this.#bindingAttribute = bindingAttribute(header, bound ? this.#binding : null);
    this.#nonce = clientNonce + toBase64(nonce);
    const reply = `r=${this.#nonce},s=${toBase64(salt)},i=${iterations}`;
    this.#transcript = `${bare},${reply}`;
    return { ok: true, value: reply };
  }

  #headerFault(mechanism: string, header: string): string | null {
    if (mechanism === SCRAM_PLUS) {
      return header === BOUND_HEADER
        ? null
        : `${SCRAM_PLUS} needs tls-server-end-point channel binding`;
    }
    // "y" says that the client saw no offer of binding. If we made one, someone removed it.
    if (header === "y,," && this.#binding) return "SCRAM channel binding negotiation error";
    return header === "n,," || header === "y,," ? null : "malformed SCRAM header";
  }

  /** Reads client-final-message. Returns what is wrong with its form, or null. */
  takeProof(message: string): string | null {
    const proofAt = message.lastIndexOf(",p=");
    const signed = message.slice(0, Math.max(proofAt, 0));
    const attributes = readAttributes(signed, "cr");
    const proof = fromBase64(message.slice(proofAt + 3));
    if (!this.#nonce || !attributes || proof?.length !== SCRAM_KEY_BYTES) {
      return "malformed SCRAM client-final-message";
    }
    if (attributes[0] !== this.#bindingAttribute) return "SCRAM channel binding check failed";
    if (attributes[1] !== this.#nonce) return "SCRAM nonce does not match";
    this.#transcript += `,${signed}`;
    this.#proof = proof;
    return null;
  }

  /** For a right proof, server-final-message and the keys that the proof revealed. */
  verify(
    { storedKey, serverKey }: Pick<ScramSecret, "storedKey" | "serverKey">,
  ): { reply: string; keys: ScramKeys } | null {
    if (!this.#proof) return null;
    const clientKey = xor(this.#proof, sign(storedKey, this.#transcript));
    if (!equalInConstantTime(sha256(clientKey), storedKey)) return null;
    const reply = `v=${toBase64(sign(serverKey, this.#transcript))}`;
    return { reply, keys: { clientKey, serverKey } };
  }
}
