import assert from "node:assert/strict";
import { SETTINGS_PAGE_URL, settingsPage } from "../../../scripts/settings_page.ts";

Deno.test("docs/settings.md is current", () => {
  assert.equal(
    Deno.readTextFileSync(SETTINGS_PAGE_URL),
    settingsPage(),
    "write it again with: deno run -A scripts/settings_page.ts",
  );
});
