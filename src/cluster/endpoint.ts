import { type ClientRequest, request as httpRequest, type RequestOptions } from "node:http";
import { request as httpsRequest } from "node:https";
import { urlToHttpOptions } from "node:url";
import type { Session } from "./connection/credentials.ts";

export interface ApiRequest {
  method: "GET" | "POST" | "PUT" | "PATCH" | "DELETE";
  path: string;
  query?: Record<string, string | undefined>;
  body?: object;
  contentType?: string;
}

/** A path that parsing it as a URL would not change. */
const NORMAL_PATH = /^(?:\/[\w-][\w.-]*)+$/;
const UNRESERVED = /^[\w.-]*$/;

/** Words messages as HTTP requests to one server. A sync sends thousands, so the address is parsed once. */
export class Endpoint {
  /** Without any user or password, so fit for messages. */
  readonly address: string;
  readonly #server: Pick<RequestOptions, "protocol" | "hostname" | "port">;
  readonly #prefix: string;

  constructor(server: string) {
    const url = new URL(server);
    const { protocol, hostname, port } = urlToHttpOptions(url);
    this.#server = { protocol, hostname, port };
    this.#prefix = url.pathname.replace(/\/+$/, "");
    this.address = url.origin + this.#prefix;
  }

  send(message: ApiRequest, session: Session): ClientRequest {
    const { method, body, contentType = "application/json" } = message;
    const { protocol, hostname, port } = this.#server;
    const payload = body && encode(body);
    const headers = { ...session.headers, accept: "application/json", "user-agent": "belay" };
    if (payload) Object.assign(headers, { "content-type": contentType, "content-length": Buffer.byteLength(payload) });
    const options = { protocol, hostname, port, method, path: this.#target(message), headers, agent: session.agent };
    // As text, the body goes out in one write with the headers.
    return (protocol === "https:" ? httpsRequest : httpRequest)(options).end(payload);
  }

  #target({ path, query = {} }: ApiRequest): string {
    let search = "";
    for (const [name, value] of Object.entries(query)) {
      if (!value) continue;
      search += search ? "&" : "?";
      search += UNRESERVED.test(value) ? `${name}=${value}` : new URLSearchParams({ [name]: value });
    }
    if (NORMAL_PATH.test(path)) return this.#prefix + path + search;
    const url = new URL(this.address + path + search);
    return url.pathname + url.search;
  }
}

/** The server reads an apply as YAML, which refuses some of these characters and folds others as line breaks. */
function encode(body: object): string {
  const escaped = (character: string): string => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(body).replace(/[\u007f-\u009f\u2028\u2029\ufeff\ufffe\uffff]/g, escaped);
}
