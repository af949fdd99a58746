# shellcheck shell=bash
# Installers for the outside programs that the ignored tests need. Each does nothing the second time.

# Everything that is not a Debian package goes here.
TOOLS="${TOOLS:-$PWD/target/tools}"
export TOOLS
export PATH="$TOOLS/venv/bin:$PATH:/usr/sbin"

as_root() {
  if [ "$(id -u)" -eq 0 ]; then "$@"; else sudo "$@"; fi
}

need_debian() {
  local package missing=()
  for package in "$@"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing+=("$package")
  done
  [ "${#missing[@]}" -gt 0 ] || return 0
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${missing[@]}" >/dev/null
}

# Takes pinned requirements, such as `ruff==0.17.8`.
need_python() {
  if [ ! -x "$TOOLS/venv/bin/pip" ]; then
    python3 -c 'import ensurepip' 2>/dev/null || need_debian python3 python3-venv
    python3 -m venv "$TOOLS/venv"
  fi
  "$TOOLS/venv/bin/pip" install --quiet --disable-pip-version-check "$@"
}

# Takes pinned packages, such as `playwright-core@1.64.1`. A script finds them through NODE_PATH.
need_node() {
  command -v npm >/dev/null || need_debian nodejs npm
  mkdir -p "$TOOLS/node"
  npm install --prefix "$TOOLS/node" --silent --no-audit --no-fund --save-exact "$@"
  export NODE_PATH="$TOOLS/node/node_modules"
}
