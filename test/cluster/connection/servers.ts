// Loopback servers that record how a client connected: an API server, proxies and an OIDC provider.
import { once } from "node:events";
import { createServer as createHttpServer } from "node:http";
import { createServer as createHttpsServer } from "node:https";
import { connect, createServer as createTcpServer } from "node:net";
import { text } from "node:stream/consumers";
import { onTestFinished } from "vitest";
import { issue } from "./certificates.ts";

export const ROOT_CA = issue("root");
export const INTERMEDIATE_CA = issue("intermediate", { issuer: ROOT_CA });
export const SERVER = issue("server", { issuer: INTERMEDIATE_CA, hosts: ["127.0.0.1", "::1", "api.test"] });
export const CLIENT = issue("carol", { issuer: ROOT_CA, hosts: ["carol.test"] });

const TLS = { cert: SERVER.cert + INTERMEDIATE_CA.cert, key: SERVER.key };

async function listen(server): Promise<number> {
  const sockets = [];
  server.on("connection", (socket) => sockets.push(socket.on("error", () => {})));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return server.address().port;
}

/** Answers every request with the discovery document of v1. */
export async function recordingApi({ tls = TLS as object | false } = {}) {
  const requests = [];
  const answer = ({ url, headersDistinct, socket }, response) => {
    const headers = Object.entries(headersDistinct).filter(([name]) => /^(authorization|impersonate-)/.test(name));
    requests.push({
      path: url.split("?")[0],
      ...Object.fromEntries(
        headers.map(([name, values]) => [name, Buffer.from(values.join("|"), "latin1").toString()]),
      ),
      client: socket.getPeerCertificate?.().subject?.CN,
      serverName: socket.servername || undefined,
    });
    response.end(JSON.stringify({ resources: [{ name: "namespaces", kind: "Namespace", namespaced: false }] }));
  };
  const options = { ...tls, requestCert: true, rejectUnauthorized: false };
  const port = await listen(tls ? createHttpsServer(options, answer) : createHttpServer(answer));
  return { port, url: `${tls ? "https" : "http"}://127.0.0.1:${port}`, requests };
}

function tunnel(socket, port: number): void {
  socket.pipe(connect(port, "127.0.0.1").on("error", () => socket.destroy())).pipe(socket);
}

/** Records the target that the client asks for, and always connects it to `apiPort` on loopback. */
export async function recordingProxy(scheme: "http" | "https" | "socks5", apiPort: number) {
  const tunnels: string[] = [];
  const socks = async (socket) => {
    await once(socket, "data");
    socket.write(Buffer.from([5, 0]));
    const [request] = await once(socket, "data");
    tunnels.push(`${request.subarray(5, -2)}:${request.readUInt16BE(request.length - 2)}`);
    socket.write(Buffer.from([5, 0, 0, 1, 0, 0, 0, 0, 0, 0]));
    tunnel(socket, apiPort);
  };
  const servers = { http: createHttpServer(), https: createHttpsServer(TLS), socks5: createTcpServer(socks) };
  servers[scheme].on("connect", ({ url, headers }, socket) => {
    tunnels.push([url, headers["proxy-authorization"]].filter(Boolean).join(" "));
    socket.on("error", () => {}).write("HTTP/1.1 200 OK\r\n\r\n");
    tunnel(socket, apiPort);
  });
  return { address: `127.0.0.1:${await listen(servers[scheme])}`, tunnels };
}

export function idToken(subject: string, expiresAtMs: number): string {
  const claims = { sub: subject, exp: Math.floor(expiresAtMs / 1000) };
  return [{ alg: "none" }, claims, "signature"]
    .map((part) => Buffer.from(JSON.stringify(part)).toString("base64url"))
    .join(".");
}

/** Exchanges the refresh token `old-refresh` of the client `belay`, whose secret is `s3cret`, for new tokens. */
export async function oidcProvider(newIdToken: string, loginIn: "header" | "form") {
  const server = createHttpsServer(TLS, async (request, response) => {
    const reply = (status, body) =>
      response.writeHead(status, { "content-type": "application/json" }).end(JSON.stringify(body));
    if (request.url === "/.well-known/openid-configuration") return reply(200, { token_endpoint: `${url}/token` });
    const form = new URLSearchParams(await text(request));
    const logins = {
      header: atob(request.headers.authorization?.slice("Basic ".length) ?? ""),
      form: `${form.get("client_id")}:${form.get("client_secret")}`,
    };
    if (logins[loginIn] !== "belay:s3cret" || form.get("refresh_token") !== "old-refresh") return reply(401, {});
    reply(200, { access_token: "unused", token_type: "Bearer", id_token: newIdToken, refresh_token: "new-refresh" });
  });
  const url = `https://127.0.0.1:${await listen(server)}`;
  return url;
}
