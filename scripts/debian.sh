# Defines functions that install missing Debian packages. Other scripts source this file.
as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }

debian() {
  local missing=()
  for package; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ ${#missing[@]} = 0 ] && return
  command -v apt-get >/dev/null || { echo "No apt-get here. Install the equivalents of: ${missing[*]}" >&2; return; }
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}"
}
# Installs packages unless a program is on the PATH already, perhaps from outside Debian: program NAME PACKAGE...
program() { command -v "$1" >/dev/null || debian "${@:2}"; }
