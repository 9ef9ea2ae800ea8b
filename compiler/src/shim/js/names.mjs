// Finds the rules that match a name.

/** @import { Ports } from "./addresses.mjs" */
/** @import { RequestMatch } from "./requests.mjs" */

/**
 * @typedef {object} NameRule
 * @property {"allow" | "deny"} action
 * @property {string} name A `*` in it is any run of characters within one label.
 * @property {"name" | "subdomains" | "both"} covers
 * @property {Ports} ports
 * @property {RequestMatch[]} [http]
 * @property {boolean} [within] It is only for some addresses, which cannot be seen from here. So it opens no port.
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
  const own = name.split(".");
  const depth = labels.length - own.length;
  if (depth < 0 || covers === (depth === 0 ? "subdomains" : "name")) return false;
  return own.every((pattern, place) => matchesLabel(pattern, labels[depth + place] ?? ""));
}

/**
 * Indexes rules by the labels after their last star, so that a long list costs a request no more than a short one.
 * @param {NameRule[]} rules
 * @returns {(name: string) => NameRule[]} The rules that match, in order.
 */
export function indexNames(rules) {
  /** @type {Map<string, { place: number, rule: NameRule }[]>} */
  const bySuffix = new Map();
  for (const [place, rule] of rules.entries()) {
    const suffix = rule.name.replace(/^.*\*[^.]*\./, "");
    const listed = bySuffix.get(suffix) ?? [];
    listed.push({ place, rule });
    bySuffix.set(suffix, listed);
  }
  return (name) => {
    const labels = name.split(".");
    const near = labels.flatMap((_, start) => bySuffix.get(labels.slice(start).join(".")) ?? []);
    return near.sort((a, b) => a.place - b.place).map(({ rule }) => rule).filter((rule) => matchesName(rule, labels));
  };
}
