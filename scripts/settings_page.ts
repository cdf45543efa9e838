/** Writes docs/settings.md from the settings table. */
import { writeFileSync } from "node:fs";
import { DATABASE_KEYS, USER_KEYS } from "../lib/config/entries.ts";
import { type Setting, SETTING_GROUPS } from "../lib/config/settings.ts";

export const SETTINGS_PAGE_URL = new URL("../docs/settings.md", import.meta.url);

const INTRODUCTION = `<!-- deno-fmt-ignore-file -->
<!-- Written by scripts/settings_page.ts from lib/config/settings.ts. -->

# Settings

These are the keys of the \`[pgbouncer]\` section. [Configuration](configuration.md) says how values
are written, and gives the keys of the other sections.

The Scope column says \`restart\` where a reload cannot change the setting, and \`database\` or \`user\`
where a line of \`[databases]\` or \`[users]\` may override it. Times are in seconds unless marked.
`;

function row([name, setting]: [string, Setting<unknown>]): string {
  const scope = [
    !setting.changeable && "restart",
    // In a connection string, `user` means something else.
    name !== "user" && name in DATABASE_KEYS && "database",
    name in USER_KEYS && "user",
  ].filter(Boolean).join(", ");
  const fallback = setting.default ? `\`${setting.default}\`` : "";
  return `| \`${name}\` | ${fallback} | ${setting.type.summary} | ${scope} | ${setting.description} |\n`;
}

export function settingsPage(): string {
  const groups = Object.entries(SETTING_GROUPS).map(([heading, settings]) =>
    `## ${heading}\n\n| Setting | Default | Values | Scope | Meaning |\n|---|---|---|---|---|\n` +
    Object.entries(settings).map(row).join("")
  );
  return [INTRODUCTION, ...groups].join("\n");
}

if (import.meta.main) writeFileSync(SETTINGS_PAGE_URL, settingsPage());
