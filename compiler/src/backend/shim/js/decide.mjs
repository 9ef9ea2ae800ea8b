// Decides whether the policy allows one request.

import { addressOf, hasAddress, hasPort, spanOf } from "./addresses.mjs";
import { indexNames, isName } from "./names.mjs";
import { readingsOf } from "./paths.mjs";
import { admits, denies } from "./requests.mjs";
/** @import { Ports } from "./addresses.mjs" */
/** @import { NameRule } from "./names.mjs" */

/** @typedef {{ ranges: string[], except?: string[], ports: Ports }} AddressRule */

/**
 * @typedef {object} Rules
 * @property {"allow" | "deny"} defaultAction The default for domains. For IP addresses it is in `openAddresses`.
 * @property {NameRule[]} names The domain rules, in the order in which they are evaluated.
 * @property {Ports} openPorts The ports that IP rules allow, whatever address a domain resolves to.
 * @property {Ports} closedPorts The ports that are blocked, whatever address a domain resolves to.
 * @property {AddressRule[]} openAddresses
 * @property {AddressRule[]} [closedAddresses]
 * @property {Rules} [ceiling] Rules that must allow each request too.
 * @property {ExpiringAddresses[]} [expiringAddresses] What each IP rule with `expires` opens, even in `closedPorts`.
 */

/** @typedef {{ expires: number, openPorts: Ports, openAddresses: AddressRule[] }} ExpiringAddresses */

/** @typedef {{ url: URL, method: string, headers?: Headers }} Attempt */

const SCHEME_PORTS = new Map([["http:", 80], ["ws:", 80], ["https:", 443], ["wss:", 443]]);
/** Many servers use the method in one of these headers instead of the request's own method. */
const METHOD_OVERRIDES = ["x-http-method-override", "x-http-method", "x-method-override"];
/** Some servers use the path in one of these headers instead of the request's own path. */
const PATH_OVERRIDES = ["x-original-url", "x-rewrite-url"];

/** @type {(url: URL) => string} */
export const hostOf = (url) => url.hostname.replace(/^\[|\]$|\.$/g, "");

/** @type {(rules: AddressRule[]) => (address: bigint, port: number) => boolean} */
function indexAddresses(rules) {
  const parse = (/** @type {string[]} */ ranges = []) => ranges.map(spanOf);
  const parsed = rules.map(({ ranges, except, ports }) => ({ ranges: parse(ranges), except: parse(except), ports }));
  return (address, port) =>
    parsed.some(({ ranges, except, ports }) =>
      hasPort(ports, port) && hasAddress(ranges, address) && !hasAddress(except, address)
    );
}

/**
 * Returns the values of the named headers. `_` counts as `-`, because CGI-style servers do not distinguish them.
 * @type {(names: string[], headers?: Headers) => string[]}
 */
const valuesOf = (names, headers) =>
  [...headers ?? []].filter(([name]) => names.includes(name.replaceAll("_", "-"))).map(([, value]) => value);

/**
 * A request is allowed only if every method and path that a server could take it for is allowed.
 * @type {(rules: NameRule[], byDefault: boolean, attempt: Attempt) => boolean}
 */
function allowsRequest(rules, byDefault, { url, method, headers }) {
  if (valuesOf(PATH_OVERRIDES, headers).length > 0) return false;
  const overrides = valuesOf(METHOD_OVERRIDES, headers).flatMap((value) => value.split(","));
  const methods = [method, ...overrides.map((override) => override.trim().toUpperCase())];
  const readsPaths = rules.some(({ http }) => http?.some((match) => match.paths || match.notPaths));
  const readings = readingsOf(readsPaths ? url.pathname : "/");
  if (!readings) return false;
  return readings.every((reading) =>
    methods.every((method) => {
      const first = rules.find(({ action, http }) =>
        !http || http.some((match) => (action === "allow" ? admits : denies)(match, method, reading))
      );
      return first ? first.action === "allow" : byDefault;
    })
  );
}

/** @type {(rules: Rules, matching: NameRule[], port: number, attempt: Attempt) => boolean} */
function allowsName(rules, matching, port, attempt) {
  // A browser resolves these names to the user's own machine, which is not a public address.
  const isLocal = /(^|\.)localhost$/.test(hostOf(attempt.url));
  const byDefault = rules.defaultAction === "allow" && !isLocal;
  const isOpenForNow = rules.expiringAddresses?.some(({ openPorts }) => hasPort(openPorts, port));
  const isOpen = (isOpenForNow || hasPort(rules.openPorts, port)) && !isLocal;
  const isClosed = hasPort(rules.closedPorts, port) && !isOpenForNow;

  const firstDeny = matching.findIndex(({ action, http }) => action === "deny" && !http);
  const allows = (firstDeny < 0 ? matching : matching.slice(0, firstDeny)).filter(({ action }) => action === "allow");
  const resolves = allows.length > 0 || (firstDeny < 0 && byDefault);
  const reaching = allows.filter(({ ports, within }) => hasPort(ports, port) && (isOpen || !within));
  if (!resolves || isClosed || !(isOpen || byDefault || reaching.length > 0)) return false;

  const onPort = matching.filter(({ ports }) => hasPort(ports, port));
  if (!onPort.some(({ http }) => http)) return true;
  return allowsRequest(onPort.filter((rule) => rule.action === "deny" || reaching.includes(rule)), byDefault, attempt);
}

/**
 * @param {Rules} rules
 * @returns {(attempt: Attempt) => boolean} A function that tells whether a request is allowed.
 */
export function deciderFor(rules) {
  const matching = indexNames(rules.names);
  const open = [rules, ...rules.expiringAddresses ?? []].flatMap(({ openAddresses }) => openAddresses);
  const [isOpen, isClosed] = [indexAddresses(open), indexAddresses(rules.closedAddresses ?? [])];
  const isWithinCeiling = rules.ceiling ? deciderFor(rules.ceiling) : () => true;
  return (attempt) => {
    if (!isWithinCeiling(attempt)) return false;
    const [host, schemePort] = [hostOf(attempt.url), SCHEME_PORTS.get(attempt.url.protocol)];
    if (schemePort === undefined || attempt.url.port === "0") return false;
    const [address, port] = [addressOf(host), Number(attempt.url.port || schemePort)];
    if (address !== undefined) return isOpen(address, port) && !isClosed(address, port);
    return isName(host) && allowsName(rules, matching(host), port, attempt);
  };
}
