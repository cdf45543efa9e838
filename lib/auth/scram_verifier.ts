import type { Outcome } from "../ports.ts";
import { fromBase64, toBase64 } from "./base64.ts";
import { sameDigest } from "./digest.ts";
import {
  bindingAttribute,
  BOUND_HEADER,
  isNonce,
  readAttributes,
  SCRAM,
  SCRAM_PLUS,
  type ScramKeys,
  xor,
} from "./scram.ts";
import { SCRAM_KEY_BYTES, type ScramSecret } from "./secret.ts";
import { DIGEST_BYTES, hash, hmac } from "./sha256.ts";

/** `,p=` and a key in base64. */
const PROOF_ATTRIBUTE_LENGTH = 3 + 44;
/** Room to work in, since making an array costs more than hashing it. Nothing in it outlives a call. */
const DIGEST = new Uint8Array(DIGEST_BYTES);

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

  /** Answers client-first-message with server-first-message. */
  challenge(
    mechanism: string,
    message: string,
    { salt, iterations }: Pick<ScramSecret, "salt" | "iterations">,
    nonce: Uint8Array,
  ): Outcome<string> {
    if (mechanism !== SCRAM && !(mechanism === SCRAM_PLUS && this.#binding)) {
      return { ok: false, error: "client selected an invalid SASL authentication mechanism" };
    }
    const header = message.slice(0, message.indexOf(",", message.indexOf(",") + 1) + 1);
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
    const proofAt = Math.max(message.length - PROOF_ATTRIBUTE_LENGTH, 0);
    const signed = message.slice(0, proofAt);
    const attributes = readAttributes(signed, "cr");
    const proof = message.startsWith(",p=", proofAt)
      ? fromBase64(message.slice(proofAt + 3))
      : null;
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
    const clientKey = xor(this.#proof, hmac(storedKey, this.#transcript, DIGEST));
    if (!sameDigest(hash(clientKey, DIGEST), storedKey)) return null;
    const reply = `v=${toBase64(hmac(serverKey, this.#transcript, DIGEST))}`;
    return { reply, keys: { clientKey, serverKey } };
  }
}
