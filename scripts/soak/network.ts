/** A second network namespace for the pooler, with one link to clients and one to PostgreSQL. */
import { readlinkSync } from "node:fs";
import { findProgram, runOk, waitFor } from "../../tests/support/mod.ts";

export const LINKS = { clients: "10.77.1", servers: "10.77.2" } as const;
export type Link = keyof typeof LINKS;

/** The pooler's side of a link, and the other. */
export const inner = (link: Link) => `${LINKS[link]}.2`;
export const outer = (link: Link) => `${LINKS[link]}.1`;

const NOBODY = "02:00:00:00:00:01";

export class Network {
  /** It keeps the namespace for as long as its input is open, which is until this process ends. */
  readonly #holder = new Deno.Command(findProgram("unshare")!, {
    args: ["--net", "cat"],
    stdin: "piped",
  }).spawn();
  /** Runs a program in the pooler's namespace. */
  readonly wrapper = [findProgram("nsenter")!, "--net", "--target", String(this.#holder.pid)];

  async build(): Promise<void> {
    const links = await runOk("ip", ["-brief", "address", "show", "up"]);
    if (links.trim() !== "") throw new Error("this must run in an empty network namespace");
    const namespace = (pid: number) => readlinkSync(`/proc/${pid}/ns/net`);
    await waitFor("the namespace", () => namespace(this.#holder.pid) !== namespace(Deno.pid));
    await this.#ip(false, "link set lo up");
    for (const link of Object.keys(LINKS) as Link[]) {
      await this.#ip(false, `link add ${link} type veth peer ${link} netns ${this.#holder.pid}`);
      for (const inside of [false, true]) {
        await this.#ip(inside, `address add ${(inside ? inner : outer)(link)}/24 dev ${link}`);
        await this.#ip(inside, `link set ${link} up`);
      }
    }
  }

  /** Loses every packet in one direction, silently: they go to a hardware address that nobody has. */
  async drop(link: Link, fromPooler: boolean, meanwhile: () => Promise<void>): Promise<void> {
    const neighbour = `${(fromPooler ? outer : inner)(link)} dev ${link}`;
    await this.#ip(fromPooler, `neighbour replace ${neighbour} lladdr ${NOBODY} nud permanent`);
    await meanwhile();
    await this.#ip(fromPooler, `neighbour delete ${neighbour}`);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#holder.stdin.close();
    await this.#holder.status;
  }

  async #ip(inside: boolean, command: string): Promise<void> {
    const [program, ...rest] = [...inside ? this.wrapper : [], findProgram("ip")!];
    await runOk(program, [...rest, ...command.split(" ")]);
  }
}
