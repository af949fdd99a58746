// Runs oidc-provider at Indeed's paths, with refresh-token rotation on and short-lived access tokens.
// It prints its URL, and then reads the client's redirect URL from standard input.
"use strict";
const { generateKeyPairSync } = require("node:crypto");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { createInterface } = require("node:readline");
const { pathToFileURL } = require("node:url");

const employers = ["north", "south", "west"].map((id) => ({ id, name: `Branch ${id}` }));
const counts = { rotations: 0, refusals: 0, revocations: 0 };

function settings(redirectUrl) {
  const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });
  return {
    clients: [
      {
        client_id: "broker",
        client_secret: "secret-for-the-provider",
        redirect_uris: [redirectUrl],
        grant_types: ["authorization_code", "refresh_token"],
        token_endpoint_auth_method: "client_secret_post",
      },
    ],
    jwks: { keys: [privateKey.export({ format: "jwk" })] },
    cookies: { keys: ["a key for this test"] },
    routes: {
      authorization: "/oauth/v2/authorize",
      token: "/oauth/v2/tokens",
      userinfo: "/v2/api/userinfo",
      jwks: "/.well-known/keys",
    },
    claims: { email: ["email", "email_verified"], employer_access: ["employers"] },
    findAccount: (_, sub) => ({
      accountId: sub,
      claims: () => ({ sub, email: `${sub}@example.com`, email_verified: true, employers }),
    }),
    extraTokenClaims: (context) => ({ employer: context.oidc.body.employer }),
    pkce: { required: () => true },
    rotateRefreshToken: true,
    ttl: { AccessToken: 4 },
  };
}

// Stands in for Indeed's API: it says which token a call carried, and for which employer.
async function campaigns(provider, request, response) {
  const token = await provider.AccessToken.find(request.headers.authorization?.replace("Bearer ", ""));
  response.writeHead(token ? 200 : 401, { "content-type": "application/json" });
  response.end(JSON.stringify({ employer: token?.extra?.employer, token: token?.jti }));
}

async function main() {
  const { default: Provider } = await import(pathToFileURL(require.resolve("oidc-provider")));
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const issuer = `http://127.0.0.1:${server.address().port}`;
  console.log(issuer);
  const [redirectUrl] = await once(createInterface({ input: process.stdin }), "line");

  const provider = new Provider(issuer, settings(redirectUrl));
  provider.on("refresh_token.consumed", () => counts.rotations++);
  provider.on("grant.error", () => counts.refusals++);
  provider.on("grant.revoked", () => counts.revocations++);
  const handle = provider.callback();
  server.on("request", (request, response) => {
    const { pathname, search } = new URL(request.url, issuer);
    if (pathname === "/counts") return response.end(JSON.stringify(counts));
    if (pathname === "/ads/v1/campaigns") return campaigns(provider, request, response);
    if (pathname === "/oauth/v2/authorize") {
      // OpenID Connect grants offline_access only with this prompt. Indeed's guide asks for none.
      const query = new URLSearchParams(search);
      query.set("prompt", "consent");
      request.url = `${pathname}?${query}`;
    }
    return handle(request, response);
  });
  console.log("ready");
}

main();
