// The verdict on one request.

import { addressOf, hasAddress, hasPort, spanOf } from "./addresses.mjs";
import { indexNames, isName } from "./names.mjs";
import { readingsOf } from "./paths.mjs";
import { admits, denies } from "./requests.mjs";
/** @import { Ports } from "./addresses.mjs" */
/** @import { NameRule } from "./names.mjs" */

/** @typedef {{ ranges: string[], except?: string[], ports: Ports }} AddressRule */

/**
 * @typedef {object} Rules
 * @property {"allow" | "deny"} defaultAction For names. For addresses it is already in `openAddresses`.
 * @property {NameRule[]} names In order.
 * @property {Ports} openPorts What address rules open wherever a name points.
 * @property {Ports} closedPorts What is closed wherever a name points.
 * @property {AddressRule[]} openAddresses
 * @property {AddressRule[]} [closedAddresses]
 */

/** @typedef {{ url: URL, method: string, headers?: Headers }} Attempt */

const SCHEME_PORTS = new Map([["http:", 80], ["ws:", 80], ["https:", 443], ["wss:", 443]]);
/** Many servers go by one of these rather than by the request's own method. */
const METHOD_OVERRIDES = ["x-http-method-override", "x-http-method", "x-method-override"];
/** And some by one of these rather than by its path. */
const PATH_OVERRIDES = ["x-original-url", "x-rewrite-url"];

/** @type {(url: URL) => string} */
export const hostOf = (url) => url.hostname.replace(/^\[|\]$|\.$/g, "");

/** @type {(rules: AddressRule[]) => (address: bigint, port: number) => boolean} */
function indexAddresses(rules) {
  const parsed = rules.map((it) => ({ ...it, ranges: it.ranges.map(spanOf), except: it.except?.map(spanOf) ?? [] }));
  return (address, port) =>
    parsed.some((it) => hasPort(it.ports, port) && hasAddress(it.ranges, address) && !hasAddress(it.except, address));
}

/** @type {(names: string[], headers?: Headers) => string[]} Servers that pass headers on as CGI does read `_` as `-`. */
const valuesOf = (names, headers) =>
  [...headers ?? []].filter(([name]) => names.includes(name.replaceAll("_", "-"))).map(([, value]) => value);

/** @type {(inPlay: NameRule[], byDefault: boolean, attempt: Attempt) => boolean} Each reading must pass. */
function allowsRequest(inPlay, byDefault, { url, method, headers }) {
  if (valuesOf(PATH_OVERRIDES, headers).length > 0) return false;
  const overrides = valuesOf(METHOD_OVERRIDES, headers).flatMap((value) => value.split(","));
  const methods = [method, ...overrides.map((override) => override.trim().toUpperCase())];
  const readsPaths = inPlay.some(({ http }) => http?.some((match) => match.paths || match.notPaths));
  const readings = readingsOf(readsPaths ? url.pathname : "/");
  if (!readings) return false;
  return readings.every((reading) =>
    methods.every((method) => {
      const first = inPlay.find(({ action, http }) =>
        !http || http.some((match) => (action === "allow" ? admits : denies)(match, method, reading))
      );
      return first ? first.action === "allow" : byDefault;
    })
  );
}

/** @type {(rules: Rules, matching: NameRule[], port: number, attempt: Attempt) => boolean} */
function allowsName(rules, matching, port, attempt) {
  // A browser sends these names to the user's own machine, which is no public address.
  const isLocal = /(^|\.)localhost$/.test(hostOf(attempt.url));
  const byDefault = rules.defaultAction === "allow" && !isLocal;
  const isOpen = hasPort(rules.openPorts, port) && !isLocal;

  const end = matching.findIndex(({ action, http }) => action === "deny" && !http);
  const allows = (end < 0 ? matching : matching.slice(0, end)).filter(({ action }) => action === "allow");
  const resolves = allows.length > 0 || (end < 0 && byDefault);
  const reaching = allows.filter(({ ports, within }) => hasPort(ports, port) && (isOpen || !within));
  if (!resolves || hasPort(rules.closedPorts, port) || !(isOpen || byDefault || reaching.length > 0)) return false;

  const onPort = matching.filter(({ ports }) => hasPort(ports, port));
  if (!onPort.some(({ http }) => http)) return true;
  return allowsRequest(onPort.filter((rule) => rule.action === "deny" || reaching.includes(rule)), byDefault, attempt);
}

/**
 * @param {Rules} rules
 * @returns {(attempt: Attempt) => boolean} Whether a request may go out.
 */
export function deciderFor(rules) {
  const matching = indexNames(rules.names);
  const [isOpen, isClosed] = [indexAddresses(rules.openAddresses), indexAddresses(rules.closedAddresses ?? [])];
  return (attempt) => {
    const [host, schemePort] = [hostOf(attempt.url), SCHEME_PORTS.get(attempt.url.protocol)];
    if (schemePort === undefined || attempt.url.port === "0") return false;
    const [address, port] = [addressOf(host), Number(attempt.url.port || schemePort)];
    if (address !== undefined) return isOpen(address, port) && !isClosed(address, port);
    return isName(host) && allowsName(rules, matching(host), port, attempt);
  };
}
