// An operator finds a revoked grant in the dashboard and mends it. With $SCREENSHOTS, it saves each page there.
const assert = require("node:assert/strict");
const { execFileSync } = require("node:child_process");
const http = require("node:http");
const net = require("node:net");
const process = require("node:process");
const { URL } = require("node:url");
const { chromium } = require("playwright-core");

const { SIGN_IN_URL, EMAIL, EMPLOYER_NAME, ODD_NAME, SCREENSHOTS } = process.env;

function listen(server) {
  return new Promise((resolve) => server.listen(0, "127.0.0.1", () => resolve(server.address().port)));
}

// Stands in for `kubectl port-forward`: the browser sees another name and port than the broker listens on.
function forward({ port, hostname }) {
  return net.createServer((near) => {
    const far = net.connect(port, hostname);
    near.on("error", () => far.destroy()).pipe(far);
    far.on("error", () => near.destroy()).pipe(near);
  });
}

async function shoot(page, name) {
  if (SCREENSHOTS) await page.screenshot({ path: `${SCREENSHOTS}/${name}.png`, fullPage: true });
}

async function press(page, role, name) {
  const loaded = page.waitForEvent("load");
  await page.getByRole(role, { name }).first().click();
  await loaded;
}

async function run(browser) {
  const direct = new URL(SIGN_IN_URL);
  const link = `http://localhost:${await listen(forward(direct))}${direct.pathname}`;
  const cookiesSeen = [];
  const neighbour = await listen(
    http.createServer((request, response) => {
      cookiesSeen.push(request.headers.cookie ?? "");
      response.setHeader("content-type", "text/html").end(`<a href="${link}">Sign in</a>`);
    }),
  );
  const context = await browser.newContext({ viewport: { width: 1240, height: 620 } });
  context.setDefaultTimeout(60_000);
  const page = await context.newPage();
  const violations = [];
  page.on("console", (line) => line.text().includes("Content Security Policy") && violations.push(line.text()));

  // From another site, as a terminal in a web page opens it.
  await page.goto(`http://127.0.0.1:${neighbour}/`);
  await press(page, "link", "Sign in");
  const home = page.url();
  const first = page.locator("tbody").first();
  assert.match(await first.innerText(), /Consent required[^]*invalid_grant[^]*convid/);
  assert.ok((await first.innerText()).includes(EMAIL));
  await shoot(page, "dashboard");
  await page.emulateMedia({ colorScheme: "dark" });
  await page.setViewportSize({ width: 375, height: 700 });
  assert.ok(await page.evaluate("document.documentElement.scrollWidth <= 375"), "it fits a phone");
  await shoot(page, "phone-dark");
  await page.emulateMedia({ colorScheme: "light" });
  await page.setViewportSize({ width: 1240, height: 620 });

  await page.getByRole("searchbox").fill(EMPLOYER_NAME);
  await press(page, "button", "Search");
  assert.equal(await page.locator("tbody").count(), 1);
  await press(page, "link", EMAIL);
  await shoot(page, "grant");
  await press(page, "button", "Reconnect");
  await shoot(page, "link");
  const opened = context.waitForEvent("page");
  await page.getByRole("link", { name: "Open it yourself" }).click();
  const consent = await opened;
  await consent.getByRole("button", { name: EMAIL }).click();
  await consent.getByRole("button", { name: "Allow" }).click();
  await consent.getByRole("heading", { name: /connected/i, level: 1 }).waitFor();

  await press(page, "link", "Back to grants");
  assert.match(await page.locator("tbody", { hasText: EMAIL }).innerText(), /Active/);
  await press(page, "link", "Connect");
  await shoot(page, "connect");
  await page.goto(`${home}apps/jobs`);
  assert.equal(await page.getByText(ODD_NAME).count(), 1);
  assert.equal(await page.locator("main img").count(), 0);
  await shoot(page, "app");
  await page.goto(`${home}?q=agency`);
  await press(page, "link", "agency@example.com");
  await press(page, "button", "Refresh");
  await shoot(page, "refreshed");
  await press(page, "link", "Delete");
  await shoot(page, "delete");
  await press(page, "button", "Delete the grant");
  assert.match(await page.getByRole("status").innerText(), /erased/);

  for (const path of ["/", "/dashboard/"]) await page.goto(`http://localhost:${neighbour}${path}`);
  assert.ok(!cookiesSeen.join().includes("dashboard"), "another port of localhost gets no session cookie");
  assert.equal((await page.goto(link)).status(), 401);
  await shoot(page, "used-link");
  assert.deepEqual(violations, []);
}

async function main() {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: [
      "--disable-background-networking",
      "--disable-component-update",
      "--disable-sync",
      "--no-first-run",
      "--disable-quic",
    ],
  });
  try {
    await run(browser);
  } finally {
    await browser.close();
  }
  process.exit(0);
}

main();
