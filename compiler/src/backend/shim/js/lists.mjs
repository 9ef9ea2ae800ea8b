// Converts the entries that are passed to `updateAllowList` into rules.

import { EVERY_PORT, spanOf } from "./addresses.mjs";
import { isName } from "./names.mjs";
/** @import { Ports } from "./addresses.mjs" */
/** @import { AddressRule, Rules } from "./decide.mjs" */
/** @import { NameRule } from "./names.mjs" */

/**
 * @typedef {object} ListContext The settings of the policy and its profile that apply to every list.
 * @property {boolean} wildcardApex
 * @property {Ports} closedPorts
 * @property {AddressRule[]} closedAddresses The IP deny rules of the tier and of the guardrails.
 * @property {NameRule[]} [deniedNames] The domain deny rules of the guardrails.
 * @property {Rules} [ceiling]
 * @property {string[]} protectedRanges
 * @property {Record<string, Pick<NameRule, "name" | "covers" | "ports" | "http">[]>} sets
 */

/** @type {Ports} The ports of an IP entry without a port. Port 853, DNS over TLS, must be listed explicitly. */
const UNLISTED_PORTS = [[1, 852], [854, 65535]];

/** @type {(text: string) => Ports} */
function portsOf(text) {
  const [, first, last = first, protocol = "tcp"] = /^([1-9]\d*)(?:-([1-9]\d*))?(?:\/(tcp|udp|sctp))?$/.exec(text) ??
    [];
  if (!(Number(first) <= Number(last) && Number(last) <= 65535)) {
    throw new TypeError("write a port from 1 to 65535, or a range such as 8000-8100");
  }
  return protocol === "tcp" ? [[Number(first), Number(last)]] : [];
}

/** @type {(entry: string) => { host: string, ports?: Ports }} */
function splitEntry(entry) {
  const [, scheme, rest = ""] = /^(?:(https?|wss?):\/\/)?(.*)$/s.exec(entry) ?? [];
  const authority = scheme ? rest.replace(/\/\*?$/, "") : rest;
  if (authority.includes("://")) throw new TypeError("write an http, https, ws or wss URL, or only the host");
  if (scheme && /[/@]/.test(authority)) throw new TypeError("the URL must not have a path or a user name");
  // An IPv6 address without brackets matches neither pattern, and has no port.
  const parts = /^\[(.*)\](?::(.*))?$/.exec(authority) ?? /^([^:]*):([^:]*)$/.exec(authority);
  const [, host = authority, written] = parts ?? [];
  const port = written ?? (scheme && (["https", "wss"].includes(scheme) ? "443" : "80"));
  return port === undefined || port === "*" ? { host } : { host, ports: portsOf(port) };
}

/** @type {(host: string) => string} Normalizes a host as a URL does. Returns "" if it is invalid. */
function urlHost(host) {
  try {
    return /[/\\?#@%]/.test(host) ? "" : new URL(`http://${host}/`).hostname;
  } catch {
    return "";
  }
}

/** @type {(host: string, ports: Ports | undefined, context: ListContext) => AddressRule} */
function addressEntry(host, ports, { protectedRanges }) {
  const [written = "", ...prefix] = host.split("/");
  const address = written.includes(":") ? urlHost(`[${written}]`).slice(1, -1) : urlHost(written);
  if (!address || prefix.length > 1 || (!written.includes(":") && address !== written)) {
    throw new TypeError("write an IP address such as 198.51.100.7, or a CIDR");
  }
  const range = [address, ...prefix].join("/");
  const [first, last] = spanOf(range);
  const except = protectedRanges.filter((inner) => {
    const [start, end] = spanOf(inner);
    return first <= start && end <= last && end - start < last - first;
  });
  return { ranges: [range], except, ports: ports ?? UNLISTED_PORTS };
}

/** @type {(host: string, context: ListContext) => Pick<NameRule, "name" | "covers">} */
function nameEntry(host, { wildcardApex }) {
  const base = host.replace(/^\*?\./, "");
  const written = base.replace(/\.$/, "").split(".");
  // With each `*` replaced by a letter, the pattern must be a valid domain. Parsing it also normalizes the other
  // labels.
  const plain = urlHost(base.replaceAll("*", "z")).replace(/\.$/, "");
  const labels = plain.split(".");
  if (!isName(plain) || /(^|\.)\d+$/.test(plain) || labels.length !== written.length) {
    throw new TypeError("it is not a domain name");
  }
  const isBadWildcard = (/** @type {string} */ label, /** @type {number} */ index) =>
    label.includes("*") && (index >= written.length - 2 || label.includes("**") || /[^\w*-]/.test(label));
  if (written.some(isBadWildcard)) {
    throw new TypeError("a * must not be doubled, and must be in an ASCII label before the last two");
  }
  const name = written.map((label, index) => label.includes("*") ? label : labels[index]).join(".");
  if (base === host) return { name, covers: "name" };
  return { name, covers: wildcardApex ? "both" : "subdomains" };
}

/** @type {(rules: Rules, entry: unknown, context: ListContext) => void} */
function addEntry(rules, entry, context) {
  if (typeof entry !== "string" || /[\s,]/.test(entry.trim())) throw new TypeError("give each entry as its own string");
  const { host, ports } = splitEntry(entry.trim().replace(/[A-Z]/g, (letter) => letter.toLowerCase()));
  if (host.startsWith("@")) {
    const members = Object.hasOwn(context.sets, host) ? context.sets[host] : undefined;
    if (!members) throw new TypeError(`the domain sets are ${Object.keys(context.sets).join(", ")}`);
    for (const member of members) rules.names.push({ action: "allow", ...member, ports: ports ?? member.ports });
  } else if (host.includes(":") || /^[\d.]+(\/|$)/.test(host)) {
    const rule = addressEntry(host, ports, context);
    rules.openAddresses.push(rule);
    if (rule.ranges.some((range) => /^[\d.]+\/0$/.test(range))) rules.openPorts.push(...rule.ports);
  } else {
    rules.names.push({ action: "allow", ...nameEntry(host, context), ports: ports ?? EVERY_PORT });
  }
}

/** @type {(entries: readonly string[], context: ListContext) => Rules} */
export function rulesOfList(entries, context) {
  if (!Array.isArray(entries)) throw new TypeError('updateAllowList takes an array, such as ["pypi.org"]');
  const { closedPorts, closedAddresses, deniedNames = [], ceiling } = context;
  const names = [...deniedNames];
  /** @type {Rules} */
  const rules = { defaultAction: "deny", names, openPorts: [], closedPorts, openAddresses: [], closedAddresses };
  if (ceiling) rules.ceiling = ceiling;
  for (const entry of entries) {
    try {
      addEntry(rules, entry, context);
    } catch (error) {
      throw new TypeError(`updateAllowList: bad entry ${JSON.stringify(entry)}: ${Object(error).message}`);
    }
  }
  return rules;
}
