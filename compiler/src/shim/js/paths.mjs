// The paths that servers may take one request's path for. A path here is a string with one character for each byte.

/** @typedef {{ bytes: string, isDecoded: boolean }} Reading */

/** Bytes whose escapes some servers decode and some keep, and which then change what a path means. */
const MEANINGFUL = ["/", "\\", ".", ";", "%", "?", "#", "\0"];
const MAX_READINGS = 128;
const MAX_BYTES = 256 << 10;
/** IIS's `%u002e`, and UTF-8 that takes more bytes for a character than it needs. */
const FOREIGN_ESCAPE = /%[uU][0-9a-fA-F]{4}|[\xc0\xc1].|\xe0[\x80-\x9f]|\xf0[\x80-\x8f]/s;

/** @type {(path: string, decodes: (byte: string) => boolean) => string} */
const unescaped = (path, decodes) =>
  path.replace(/%[0-9a-f]{2}/gi, (escape) => {
    const byte = String.fromCharCode(parseInt(escape.slice(1), 16));
    return decodes(byte) ? byte : escape.toUpperCase();
  });

/** @type {(path: string) => string} With the escapes that change no meaning decoded, and the others in upper case. */
export const spelled = (path) => unescaped(path, (byte) => !MEANINGFUL.includes(byte));

/** @type {(path: string) => string} */
export const decoded = (path) => unescaped(path, () => true);

/** @param {string} path */
function resolveDots(path) {
  const kept = [];
  let endsInDots = false;
  for (const segment of path.split("/")) {
    endsInDots = segment === "." || segment === "..";
    // The first segment is the nothing before the first slash.
    if (segment === ".." && kept.length > 1) kept.pop();
    else if (!endsInDots) kept.push(segment);
  }
  if (endsInDots) kept.push("");
  return kept.join("/");
}

/** @type {((path: string) => string)[]} Each is something that some servers do. */
const STEPS = [
  (path) => path.replaceAll("\\", "/"),
  (path) => path.replace(/[\t\r\n]/g, ""),
  (path) => path.replace(/[?#\0].*/s, ""),
  (path) => path.replace(/;.*/s, ""),
  (path) => path.replace(/;[^/]*/g, ""),
  (path) => path.replace(/\/+/g, "/"),
  resolveDots,
];

/**
 * What any number of steps, in any order, make of a path.
 * @param {string} path
 * @returns {Reading[] | undefined} Nothing if it has too many readings, or an escape that only some servers know.
 */
export function readingsOf(path) {
  const found = [{ bytes: spelled(path), isDecoded: false }];
  if (!/[%\\;]|\/[/.]/.test(path)) return found;
  // The loop also visits what it adds.
  for (const { bytes, isDecoded } of found) {
    if (FOREIGN_ESCAPE.test(bytes)) return undefined;
    const others = [
      ...MEANINGFUL.map((one) => ({ bytes: spelled(unescaped(bytes, (byte) => byte === one)), isDecoded: true })),
      ...STEPS.map((step) => ({ bytes: step(bytes), isDecoded })),
    ];
    for (const other of others) {
      const isKnown = found.some((known) => known.bytes === other.bytes && known.isDecoded === other.isDecoded);
      if (other.bytes !== bytes && !isKnown) found.push(other);
    }
    if (found.length > MAX_READINGS || found.length * path.length > MAX_BYTES) return undefined;
  }
  return found;
}
