// Removes the rules that have expired. Every time is in milliseconds since 1970.

/** @import { Rules } from "./decide.mjs" */
/** @import { NameRule } from "./names.mjs" */

/** @type {(rules: Rules, now: number) => Rules} */
export function rulesAt(rules, now) {
  const isInForce = (/** @type {{ expires?: number }} */ { expires = Infinity }) => now < expires;
  /**
   * The domains of an expired request rule must still have their requests checked. A deny rule that matches no request
   * does that, and nothing else.
   * @type {(rule: NameRule) => NameRule[]}
   */
  const remainsOf = ({ name, covers, ports, http }) => http ? [{ action: "deny", name, covers, ports, http: [] }] : [];
  return {
    ...rules,
    names: rules.names.flatMap((rule) => isInForce(rule) ? [rule] : remainsOf(rule)),
    expiringAddresses: (rules.expiringAddresses ?? []).filter(isInForce),
    ...rules.ceiling && { ceiling: rulesAt(rules.ceiling, now) },
  };
}

/** @type {(rules: Rules) => number} Returns when the next rule expires, or Infinity if none does. */
export function nextExpiry({ names, expiringAddresses = [], ceiling }) {
  const ofCeiling = ceiling ? nextExpiry(ceiling) : Infinity;
  return [...names, ...expiringAddresses].reduce((next, { expires = Infinity }) => Math.min(next, expires), ofCeiling);
}

/**
 * Calls a function every second, without keeping a Node.js or Deno process alive.
 * @type {(action: () => void) => () => void} Returns a function that stops the calls.
 */
export function everySecond(action) {
  const timer = setInterval(action, 1000);
  if (typeof timer === "number") Reflect.get(globalThis, "Deno")?.unrefTimer?.(timer);
  else Object(timer).unref?.();
  return () => clearInterval(timer);
}
