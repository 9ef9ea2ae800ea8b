// Matches a method and a path against a rule's `http` conditions.

import { decoded, normalized } from "./paths.mjs";
/** @import { Reading } from "./paths.mjs" */

/**
 * @typedef {object} RequestMatch A list that is missing matches everything.
 * @property {string[]} [methods]
 * @property {string[]} [paths]
 * @property {string[]} [notMethods]
 * @property {string[]} [notPaths]
 */

/** @type {(text: string) => string} Changes only ASCII letters, because other characters represent bytes. */
const lowered = (text) => text.replace(/[A-Z]/g, (letter) => letter.toLowerCase());

/**
 * Returns a rule's path in two forms: as a server that keeps `%2F` reads it, and as a server that decodes it does.
 * @param {string} pattern
 */
function stemsOf(pattern) {
  const bytes = new TextEncoder().encode(pattern.replace(/\*$/, ""));
  const kept = normalized(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  return { kept, plain: decoded(kept), isPrefix: pattern.endsWith("*") };
}

/** @type {(pattern: string, reading: Reading) => boolean} */
function matchesPath(pattern, { bytes, isDecoded }) {
  const { kept, plain, isPrefix } = stemsOf(pattern);
  return (isDecoded ? [kept, plain] : [kept]).some((stem) => isPrefix ? bytes.startsWith(stem) : bytes === stem);
}

/** @type {(pattern: string, reading: Reading) => boolean} Ignores letter case, and lets `/x/*` match `/x`. */
function matchesPathBroadly(pattern, { bytes }) {
  const [{ kept, plain, isPrefix }, path] = [stemsOf(pattern), lowered(bytes)];
  return [kept, plain].map(lowered).some((stem) =>
    isPrefix ? path.startsWith(stem) || `${path}/` === stem : path === stem
  );
}

/** @type {(match: RequestMatch, method: string, reading: Reading) => boolean} */
export const admits = ({ methods, paths }, method, reading) =>
  (!methods || methods.includes(method)) && (!paths || paths.some((path) => matchesPath(path, reading)));

/** @type {(match: RequestMatch, method: string, reading: Reading) => boolean} */
export const denies = ({ methods, paths, notMethods, notPaths }, method, reading) =>
  (!methods || methods.includes(method.toUpperCase())) &&
  (!paths || paths.some((path) => matchesPathBroadly(path, reading))) &&
  !notMethods?.includes(method) &&
  !notPaths?.some((path) => matchesPath(path, reading));
