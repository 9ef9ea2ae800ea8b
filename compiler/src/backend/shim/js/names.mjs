// Finds the rules that match a domain name.

/** @import { Ports } from "./addresses.mjs" */
/** @import { RequestMatch } from "./requests.mjs" */

/**
 * @typedef {object} NameRule
 * @property {"allow" | "deny"} action
 * @property {string} name A `*` in it matches any characters within one label.
 * @property {"name" | "subdomains" | "both"} covers
 * @property {Ports} ports
 * @property {RequestMatch[]} [http]
 * @property {boolean} [within] The rule requires IP addresses that a browser cannot check, so it allows no port.
 * @property {number} [expires] When the rule ends, in milliseconds since 1970.
 */

/** @type {(text: string) => boolean} */
export const isName = (text) =>
  text.length <= 253 && text.split(".").every((label) => /^[a-z0-9_-]{1,63}$/.test(label));

/** @type {(pattern: string, label: string) => boolean} */
function matchesLabel(pattern, label) {
  const [head = "", ...middle] = pattern.split("*");
  const tail = middle.pop();
  if (tail === undefined) return pattern === label;
  let next = head.length;
  for (const piece of middle) {
    const found = label.indexOf(piece, next);
    if (found < 0) return false;
    next = found + piece.length;
  }
  return label.startsWith(head) && label.slice(next).endsWith(tail);
}

/** @type {(rule: NameRule, labels: string[]) => boolean} */
function matchesName({ name, covers }, labels) {
  const patterns = name.split(".");
  const depth = labels.length - patterns.length;
  if (depth < 0 || covers === (depth === 0 ? "subdomains" : "name")) return false;
  return patterns.every((pattern, index) => matchesLabel(pattern, labels[depth + index] ?? ""));
}

/**
 * Indexes rules by the labels after their last wildcard, so that a long list does not slow down each request.
 * @param {NameRule[]} rules
 * @returns {(name: string) => NameRule[]} The rules that match, in order.
 */
export function indexNames(rules) {
  /** @type {Map<string, { index: number, rule: NameRule }[]>} */
  const bySuffix = new Map();
  for (const [index, rule] of rules.entries()) {
    const suffix = rule.name.replace(/^.*\*[^.]*\./, "");
    const listed = bySuffix.get(suffix) ?? [];
    listed.push({ index, rule });
    bySuffix.set(suffix, listed);
  }
  return (name) => {
    const labels = name.split(".");
    const candidates = labels.flatMap((_, start) => bySuffix.get(labels.slice(start).join(".")) ?? []);
    return candidates.sort((a, b) => a.index - b.index).map(({ rule }) => rule).filter((rule) =>
      matchesName(rule, labels)
    );
  };
}
