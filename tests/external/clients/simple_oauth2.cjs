// A 3-legged client with simple-oauth2.

const { AuthorizationCode } = require("simple-oauth2");

const base = process.env.BROKER_URL;
const oauth = new AuthorizationCode({
  client: { id: "default", secret: process.env.CALLER_KEY },
  auth: { tokenHost: base, tokenPath: "/oauth/v2/tokens" },
});
oauth
  .createToken({ refresh_token: "broker" })
  .refresh({ employer: process.env.EMPLOYER_ID })
  .then(({ token }) => fetch(`${base}/ads/v1/campaigns`, { headers: { authorization: `Bearer ${token.access_token}` } }))
  .then(async (response) => console.log(await response.text()));
