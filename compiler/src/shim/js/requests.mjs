// Whether a rule's `http` matches a method and a path.

import { decoded, spelled } from "./paths.mjs";
/** @import { Reading } from "./paths.mjs" */

/**
 * @typedef {object} RequestMatch A missing list is no condition.
 * @property {string[]} [methods]
 * @property {string[]} [paths]
 * @property {string[]} [notMethods]
 * @property {string[]} [notPaths]
 */

/** @type {(text: string) => string} Of ASCII letters only, since other characters stand for bytes. */
const lowered = (text) => text.replace(/[A-Z]/g, (letter) => letter.toLowerCase());

/**
 * A path of a rule, as a server that keeps `%2F` reads it and as one that decodes it.
 * @param {string} pattern
 */
function stemsOf(pattern) {
  const bytes = new TextEncoder().encode(pattern.replace(/\*$/, ""));
  const kept = spelled(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  return { kept, plain: decoded(kept), isPrefix: pattern.endsWith("*") };
}

/** @type {(pattern: string, reading: Reading) => boolean} */
function matchesPath(pattern, { bytes, isDecoded }) {
  const { kept, plain, isPrefix } = stemsOf(pattern);
  return (isDecoded ? [kept, plain] : [kept]).some((stem) => isPrefix ? bytes.startsWith(stem) : bytes === stem);
}

/** @type {(pattern: string, reading: Reading) => boolean} In any letter case, and with `/x/*` covering `/x`. */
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
