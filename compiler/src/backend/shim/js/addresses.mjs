// Represents IP addresses and ports as ranges of numbers.

/** @typedef {[first: number, last: number][]} Ports TCP ports. */
/** @typedef {[first: bigint, last: bigint]} Span */

/** This offset is added to every IPv6 address, so that no span contains addresses of both families. */
const IPV6 = 1n << 128n;

/** @type {Ports} */
export const EVERY_PORT = [[1, 65535]];

/** @type {(ports: Ports, port: number) => boolean} */
export const hasPort = (ports, port) => ports.some(([first, last]) => first <= port && port <= last);

/** @type {(spans: Span[], address: bigint) => boolean} */
export const hasAddress = (spans, address) => spans.some(([first, last]) => first <= address && address <= last);

/**
 * Converts an IP address, normalized as in a URL, to a number. An IPv4-mapped address counts as its IPv4 address.
 * @param {string} host
 * @returns {bigint | undefined} The result is undefined for a domain name.
 */
export function addressOf(host) {
  if (/^\d+\.\d+\.\d+\.\d+$/.test(host)) return host.split(".").reduce((sum, part) => (sum << 8n) + BigInt(part), 0n);
  if (!host.includes(":")) return undefined;
  const [head = [], tail = []] = host.split("::").map((half) => half.split(":").filter(Boolean));
  const groups = [...head, ...Array(8 - head.length - tail.length).fill("0"), ...tail];
  const bits = BigInt(`0x${groups.map((group) => group.padStart(4, "0")).join("")}`);
  return bits >> 32n === 0xffffn ? bits & 0xffffffffn : IPV6 + bits;
}

/**
 * Parses an IP address, a CIDR or `first-last`.
 * @param {string} text
 * @returns {Span}
 */
export function spanOf(text) {
  const [ends = "", prefix] = text.split("/");
  const [first, last = first] = ends.split("-").map(addressOf);
  if (first === undefined || last === undefined) throw new TypeError("it is not an IP address");
  if (prefix === undefined) return [first, last];
  const hostBits = (ends.includes(":") ? 128 : 32) - Number(prefix);
  if (!/^(0|[1-9]\d*)$/.test(prefix) || hostBits < 0 || (first < IPV6 && hostBits > 32)) {
    throw new TypeError("it has a bad prefix length");
  }
  const mask = (1n << BigInt(hostBits)) - 1n;
  return [first & ~mask, first | mask];
}
