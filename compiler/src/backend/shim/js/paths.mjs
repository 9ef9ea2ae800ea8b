// Lists the ways in which servers may interpret a request's path. Here a path is a string with one character for each
// byte.

/** @typedef {{ bytes: string, isDecoded: boolean }} Reading */

/** Some servers decode the escapes of these bytes and some do not, and decoding them changes what a path means. */
const MEANINGFUL = ["/", "\\", ".", ";", "%", "?", "#", "\0"];
const MAX_READINGS = 128;
const MAX_BYTES = 256 << 10;
/** Matches IIS's `%u002e` escapes and overlong UTF-8 sequences. */
const NONSTANDARD_ESCAPE = /%[uU][0-9a-fA-F]{4}|[\xc0\xc1].|\xe0[\x80-\x9f]|\xf0[\x80-\x8f]/s;

/** @type {(path: string, decodes: (byte: string) => boolean) => string} */
const unescaped = (path, decodes) =>
  path.replace(/%[0-9a-f]{2}/gi, (escape) => {
    const byte = String.fromCharCode(parseInt(escape.slice(1), 16));
    return decodes(byte) ? byte : escape.toUpperCase();
  });

/** @type {(path: string) => string} Decodes the harmless escapes, and puts the others in upper case. */
export const normalized = (path) => unescaped(path, (byte) => !MEANINGFUL.includes(byte));

/** @type {(path: string) => string} */
export const decoded = (path) => unescaped(path, () => true);

/** @param {string} path */
function resolveDots(path) {
  const kept = [];
  let endsInDots = false;
  for (const segment of path.split("/")) {
    endsInDots = segment === "." || segment === "..";
    // The first segment is the empty string before the leading slash, and is never removed.
    if (segment === ".." && kept.length > 1) kept.pop();
    else if (!endsInDots) kept.push(segment);
  }
  if (endsInDots) kept.push("");
  return kept.join("/");
}

/** @type {((path: string) => string)[]} Each step is a rewrite that some servers apply to a path. */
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
 * Returns every path that results from applying any number of the steps, in any order.
 * @param {string} path
 * @returns {Reading[] | undefined} The result is undefined if there are too many, or for a nonstandard escape.
 */
export function readingsOf(path) {
  const found = [{ bytes: normalized(path), isDecoded: false }];
  if (!/[%\\;]|\/[/.]/.test(path)) return found;
  // The loop also visits the entries that it appends.
  for (const { bytes, isDecoded } of found) {
    if (NONSTANDARD_ESCAPE.test(bytes)) return undefined;
    const others = [
      ...MEANINGFUL.map((one) => ({ bytes: normalized(unescaped(bytes, (byte) => byte === one)), isDecoded: true })),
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
