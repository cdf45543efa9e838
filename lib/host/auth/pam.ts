/** Checks passwords with Linux-PAM. Its calls block, so this module has a thread to itself. */
import { setTimeout } from "node:timers/promises";
import { cString, ffi, type Pointer } from "../runtime/ffi.ts";
import { openLibc } from "../runtime/libc.ts";

const SERVICE = "pgbouncer";
const SUCCESS = 0;
const CONVERSATION_ERROR = 19;
const Item = { remoteHost: 4, failDelay: 10 } as const;
const Style = { hiddenPrompt: 1, visiblePrompt: 2 } as const;
/** PAM_SILENT and PAM_DISALLOW_NULL_AUTHTOK: an account with no password admits nobody. */
const FLAGS = 0x8000 | 0x1;
const POINTER_BYTES = 8;
/** struct pam_response: the text, and an unused code. */
const RESPONSE_BYTES = 16;

const libc = openLibc({
  calloc: { parameters: ["i64", "i64"], result: "pointer" },
  strdup: { parameters: ["buffer"], result: "i64" },
});

const pam = ffi.open("libpam.so.0", {
  pam_start: { parameters: ["buffer", "buffer", "buffer", "buffer"], result: "i32" },
  setText: { name: "pam_set_item", parameters: ["pointer", "i32", "buffer"], result: "i32" },
  setFunction: { name: "pam_set_item", parameters: ["pointer", "i32", "pointer"], result: "i32" },
  pam_authenticate: { parameters: ["pointer", "i32"], result: "i32" },
  pam_acct_mgmt: { parameters: ["pointer", "i32"], result: "i32" },
  pam_strerror: { parameters: ["pointer", "i32"], result: "pointer" },
  pam_end: { parameters: ["pointer", "i32"], result: "i32" },
});

/** The check under way. There is one at a time, since nothing in it yields. */
let attempt: { readonly password: Uint8Array; delayMs: number };

function words(pointer: Pointer, count: number): BigUint64Array {
  return new BigUint64Array(ffi.memoryAt(pointer, count * POINTER_BYTES));
}

/** Answers each hidden prompt with the password. PAM frees the answers. */
const conversation = ffi.callback(
  { parameters: ["i32", "pointer", "pointer", "pointer"], result: "i32" },
  (count, messages, result, _data) => {
    if (count < 1 || !messages || !result) return CONVERSATION_ERROR;
    const styles = Array.from(
      words(messages, count),
      (message) => new Int32Array(ffi.memoryAt(ffi.pointerAt(message)!, 4))[0],
    );
    if (styles.includes(Style.visiblePrompt)) return CONVERSATION_ERROR;
    const responses = libc.calloc(count, RESPONSE_BYTES);
    if (!responses) return CONVERSATION_ERROR;
    const cells = words(responses, 2 * count);
    styles.forEach((style, index) => {
      if (style === Style.hiddenPrompt) cells[2 * index] = libc.strdup(attempt.password);
    });
    words(result, 1)[0] = BigInt(ffi.addressOf(responses));
    return SUCCESS;
  },
);

/** PAM would sleep after a wrong password, and hold up every other user's login with it. */
const noteDelay = ffi.callback(
  { parameters: ["i32", "u32", "pointer"], result: "void" },
  (_status, microseconds, _data) => void (attempt.delayMs = microseconds / 1000),
);

/** Returns why the user is refused, or null. */
function transact(user: string, remoteHost: string): string | null {
  const conversationStruct = BigUint64Array.of(BigInt(ffi.addressOf(conversation.pointer)), 0n);
  const handleCell = new BigUint64Array(1);
  let status = pam.pam_start(cString(SERVICE), cString(user), conversationStruct, handleCell);
  const describe = () => ffi.stringAt(pam.pam_strerror(null, status)!);
  if (status !== SUCCESS) return `pam_start failed: ${describe()}`;
  const handle = ffi.pointerAt(handleCell[0]);
  const steps = {
    pam_set_item: () =>
      pam.setFunction(handle, Item.failDelay, noteDelay.pointer) ||
      pam.setText(handle, Item.remoteHost, cString(remoteHost)),
    pam_authenticate: () => pam.pam_authenticate(handle, FLAGS),
    pam_acct_mgmt: () => pam.pam_acct_mgmt(handle, FLAGS),
  };
  const failed = Object.entries(steps).find(([, step]) => (status = step()) !== SUCCESS);
  pam.pam_end(handle, status);
  return failed ? `${failed[0]} failed: ${describe()}` : null;
}

/** Throws unless the service accepts both the password and the account. */
export async function checkPam(user: string, password: string, remoteHost: string): Promise<null> {
  const current = attempt = { password: cString(password), delayMs: 0 };
  const refusal = transact(user, remoteHost);
  current.password.fill(0);
  if (refusal === null) return null;
  await setTimeout(current.delayMs);
  throw new Error(refusal);
}
