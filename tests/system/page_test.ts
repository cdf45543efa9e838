import assert from "node:assert/strict";
import { chromium } from "playwright-core";
import { ADMIN, findProgram, msg, PATIENCE_MS, testWith, waitFor } from "../support/mod.ts";
import { app, startObserved } from "../support/observed.ts";

const MARKUP = "<img src=x onerror=alert(1)>";

testWith("chromium", "the live page, in a browser", async (t) => {
  await using pooler = await startObserved({ default_pool_size: 2 });
  await pooler.reload({}, { databases: { "*": pooler.postgres.entry } });
  await using browser = await chromium.launch({ executablePath: findProgram("chromium") });
  const page = await browser.newPage({
    httpCredentials: { username: ADMIN.user, password: ADMIN.password },
  });
  page.setDefaultTimeout(PATIENCE_MS);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (line) => line.type() === "error" && faults.push(line.text()));
  page.on("request", (r) => r.url().startsWith(pooler.origin) || faults.push(r.url()));
  const sees = (text) => page.getByText(text).first().waitFor();

  await t.step("says so when there is nothing to show", async () => {
    await page.goto(pooler.origin);
    await sees("No client has connected yet.");
    await sees("No client has held a server idle for more than 50 ms.");
  });

  const clients = await pooler.connect(3, app(MARKUP, { database: MARKUP }));
  await t.step("names the application that holds a pool, with its text as text", async () => {
    for (const client of clients.slice(1)) {
      await client.query(`BEGIN; SELECT 'secret' AS "${MARKUP}${"x".repeat(150)}"`);
    }
    clients[0].send(msg.query("SELECT 1"));
    await sees(`2 of 2 servers are held idle in a transaction by ${MARKUP}.`);
    await sees("1 client waiting");
    assert.equal(await page.locator("#leaks tbody tr").count(), 2);
    assert.match(await page.locator("td.sql").first().innerText(), /^BEGIN; SELECT \? AS "<img/);
    assert.equal(await page.locator("h3").innerText(), `${MARKUP} / postgres`);
    assert.equal(await page.locator("main img").count(), 0);
    assert.doesNotMatch(JSON.stringify(await pooler.state()), /secret/);
  });

  await t.step("draws three charts for the pool", async () => {
    await sees("held idle 2");
    assert.equal(await page.locator("article canvas").count(), 3);
    await page.waitForFunction(() => {
      const canvas = document.querySelectorAll("canvas")[2];
      const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
      return data.some((red, n) => n % 4 === 0 && red > 150 && data[n + 2] < 20);
    });
  });

  await t.step("follows the colour scheme, and fits a narrow screen", async () => {
    const brightness = async (colorScheme) => {
      await page.emulateMedia({ colorScheme });
      const colour = await page.evaluate(() => getComputedStyle(document.body).backgroundColor);
      return Number(colour.match(/\d+/)[0]);
    };
    assert(await brightness("dark") < 50 && await brightness("light") > 200);
    await page.setViewportSize({ width: 340, height: 700 });
    await page.waitForFunction(() =>
      [document.documentElement, document.querySelector("#leaks")]
        .every((box) => box.scrollWidth <= box.clientWidth)
    );
  });

  await t.step("pages and filters many pools, with the stuck one first", async () => {
    for (let n = 10; n < 22; n++) await pooler.connect({ database: `0-${n}` });
    await sees("Page 1 of 2");
    assert.equal(await page.locator("h3").first().innerText(), `${MARKUP} / postgres`);
    await page.getByRole("button", { name: "Next" }).click();
    await sees("Page 2 of 2");
    await page.getByLabel("Filter pools").fill("0-15");
    await waitFor("one pool", async () => {
      return (await page.locator("h3").allInnerTexts()).join() === "0-15 / postgres";
    });
  });

  await t.step("recovers with the pool, and admits to having lost the pooler", async () => {
    for (const client of clients.slice(1)) await client.query("COMMIT");
    await sees("serving");
    assert.equal(await page.locator("#stuck li, #leaks tbody tr").count(), 0);
    assert.deepEqual(faults, []);
    pooler.signal("SIGQUIT");
    await sees("no answer; retrying");
  });
});
