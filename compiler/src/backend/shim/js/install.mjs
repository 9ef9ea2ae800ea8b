// Installs the wrappers, and removes them.

import { guardedFetch } from "./fetch.mjs";
import { Guard } from "./guard.mjs";
import { rulesOfList } from "./lists.mjs";
import { guardedBeacon, guardedConstructor, guardedXhr } from "./wrappers.mjs";
/** @import { Rules } from "./decide.mjs" */
/** @import { Options, Shim } from "./egress-shim.d.mts" */
/** @import { ListContext } from "./lists.mjs" */

/** @param {Options} options */
function checkOptions({ onAudit, hiddenRedirects = "block", ...others }) {
  const [unknown] = Object.keys(others);
  if (unknown) throw new TypeError(`install: the options are onAudit and hiddenRedirects, not ${unknown}`);
  if (onAudit !== undefined && typeof onAudit !== "function") {
    throw new TypeError("install: onAudit must be a function");
  }
  if (!["block", "follow"].includes(hiddenRedirects)) {
    throw new TypeError('install: hiddenRedirects must be "block" or "follow"');
  }
}

/** @type {(rules: Rules, context: ListContext, options?: Options) => Shim} */
export function installRules(rules, context, options = {}) {
  checkOptions(options);
  const guard = new Guard(rules, options.onAudit);
  /** @type {{ owner: object, key: string, original: unknown, wrapper: unknown }[]} */
  const replaced = [];

  /** @type {(owner: object, key: string, wrapper: unknown) => void} */
  function replace(owner, key, wrapper) {
    replaced.push({ owner, key, original: Reflect.get(owner, key), wrapper });
    if (!Reflect.set(owner, key, wrapper)) throw new TypeError(`install: ${key} cannot be replaced here`);
  }

  if (typeof fetch === "function") replace(globalThis, "fetch", guardedFetch(fetch.bind(globalThis), guard, options));
  for (const key of /** @type {const} */ (["WebSocket", "EventSource"])) {
    const original = globalThis[key];
    if (!original) continue;
    const wrapper = guardedConstructor(original, guard);
    replace(globalThis, key, wrapper);
    replace(original.prototype, "constructor", wrapper);
  }
  if (typeof XMLHttpRequest === "function") {
    const { prototype } = XMLHttpRequest;
    for (const [key, wrapper] of Object.entries(guardedXhr(prototype, guard))) replace(prototype, key, wrapper);
  }
  if (typeof globalThis.navigator?.sendBeacon === "function") {
    const owner = Object.hasOwn(navigator, "sendBeacon") ? navigator : Object.getPrototypeOf(navigator);
    replace(owner, "sendBeacon", guardedBeacon(navigator.sendBeacon, guard));
  }

  return {
    updateAllowList(entries) {
      if (!guard.isOn) throw new TypeError("updateAllowList: this shim is uninstalled");
      guard.replace(rulesOfList(entries, context));
    },
    uninstall() {
      guard.isOn = false;
      // If other code has wrapped one of our wrappers, ours cannot be removed. It stays and allows everything.
      for (const { owner, key, original, wrapper } of replaced.splice(0)) {
        if (Reflect.get(owner, key) === wrapper) Reflect.set(owner, key, original);
      }
    },
  };
}
