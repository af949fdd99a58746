// Plays a customer in Chromium: `node browser.cjs SCENARIO JSON`. It fails if a page is not as it should be.
// With SCREENSHOTS set to a folder, it saves a picture of each page there.
"use strict";
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const { chromium } = require("playwright-core");

const [scenario, json] = process.argv.slice(2);
const given = JSON.parse(json);

const press = (page, name) => page.getByRole("button", { name }).first().click();

async function arrive(page, heading, picture) {
  await page.getByRole("heading", { level: 1, name: heading }).waitFor();
  if (process.env.SCREENSHOTS && picture) {
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${picture}.png`, fullPage: true, caret: "initial" });
  }
}

async function signIn(page) {
  await page.goto(given.url);
  await page.getByText("Simulated.").waitFor();
  await press(page, given.email);
  await arrive(page, "asks for access");
}

const scenarios = {
  async indeed(page) {
    await signIn(page);
    await press(page, "Allow");
    await page.getByRole("radio", { name: given.employer }).check();
    await press(page, "Continue");
    await arrive(page, "is connected", "connected");
    await page.reload();
    await page.getByRole("listitem").getByText(given.employer, { exact: true }).waitFor();
    await page.goto(given.url);
    await arrive(page, "has been used", "used");
  },

  async custom(page) {
    await signIn(page);
    await press(page, "Allow");
    await arrive(page, "Choose employers");
    const rows = page.locator(".choices label:visible");
    assert.equal(await rows.count(), 1000);
    await press(page, "Continue");
    await page.getByRole("alert").getByText("at least one").waitFor();

    // HTML in a name is text, and a choice outlasts the search that found it.
    const search = page.getByRole("searchbox");
    await search.fill("<img");
    assert.deepEqual(await rows.locator("bdi").allTextContents(), [given.markup]);
    assert.equal(await page.locator("img").count(), 0);
    await rows.first().click();
    await search.fill("no such employer");
    await page.getByText("No employer matches").waitFor();
    await search.fill("CAFE");
    await press(page, "Select shown");
    await page.getByText("3 of 1000 selected, 2 shown").waitFor();

    await page.emulateMedia({ colorScheme: "dark" });
    await page.setViewportSize({ width: 340, height: 640 });
    assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), 340);
    await arrive(page, "Choose employers", "picker-phone");
    await page.locator("form button").press("Enter");
    await arrive(page, "is connected", "connected-phone");
  },

  async plain(page) {
    await signIn(page);
    await page.getByRole("checkbox", { name: "email address" }).uncheck();
    await press(page, "Allow");
    await arrive(page, "Choose employers");
    assert.equal(await page.getByRole("searchbox").count(), 0);
    await page.getByRole("checkbox", { name: given.employer }).check();
    await press(page, "Continue");
    await arrive(page, "is connected", "missing-scope");
    await page.getByText("Reading your email address").waitFor();
  },

  async none(page) {
    await signIn(page);
    await press(page, "Allow");
    await page.getByText("Back at the app").waitFor();
  },

  async deny(page) {
    await signIn(page);
    await press(page, "Deny");
    await arrive(page, "You declined", "declined");
    await page.getByRole("link", { name: "Go back" }).click();
    await page.getByText("Back at the app").waitFor();
  },

  async retry(page) {
    await signIn(page);
    await press(page, "Allow");
    await arrive(page, "Indeed could not finish", "indeed-error");
    await page.getByText(given.markup).waitFor();
    await page.getByRole("link", { name: "Try again" }).click();
    await press(page, given.email);
    await press(page, "Allow");
    await arrive(page, "Choose employers");
    for (const index of [0, 2]) await page.getByRole("checkbox").nth(index).check();
    await arrive(page, "Choose employers", "picker");
    await press(page, "Continue");
    await arrive(page, "is connected");
  },

  async slow(page) {
    await signIn(page);
    await press(page, "Allow");
    await arrive(page, "Finishing your sign-in", "waiting");
    await fetch(`${given.control}/faults/release`, { method: "POST" });
    await arrive(page, "is connected");
  },

  // The sign-in and consent screens here are oidc-provider's own.
  async provider(page) {
    await page.goto(given.url);
    await page.locator("[name=login]").fill("user-1");
    await page.locator("[name=password]").fill("any");
    await press(page, "Sign-in");
    await press(page, "Continue");
    await arrive(page, "Choose employers");
    await press(page, "Select all");
    await press(page, "Continue");
    await arrive(page, "is connected");
  },
};

async function main() {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: [
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--no-first-run",
      "--disable-quic",
      // Nothing leaves the machine, though oidc-provider's screens ask for a web font.
      "--no-proxy-server",
      "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost, EXCLUDE 127.0.0.1",
    ],
  });
  try {
    const page = await browser.newPage({
      viewport: { width: 680, height: 480 },
      javaScriptEnabled: scenario !== "plain",
    });
    page.setDefaultTimeout(90_000);
    const complaints = [];
    page.on("pageerror", (error) => complaints.push(error.message));
    page.on("console", (line) => /Content.Security.Policy/i.test(line.text()) && complaints.push(line.text()));
    await scenarios[scenario](page);
    assert.deepEqual(complaints, []);
  } finally {
    await browser.close();
  }
}

main();
