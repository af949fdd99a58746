# shellcheck shell=bash
# Clients that know nothing of the broker: OAuth libraries, a real Indeed client, and what `env` is for.
need_debian curl golang-go iproute2 openssl util-linux
need_python requests==2.32.5 requests-oauthlib==2.0.0
# Node's own fetch obeys HTTPS_PROXY from version 24 on.
need_node simple-oauth2@5.1.0 axios@1.22.0 graphql-request@7.2.0 graphql@16.11.0 node@24.9.0

# tap-indeed needs Python 3.10 or older, and so an environment of its own.
if [ ! -x "$TOOLS/tap/bin/tap-indeedsponsoredjobs" ]; then
  for python in python3.10 "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.10*/bin/python python3.9; do
    if "$python" -m venv "$TOOLS/tap" 2>/dev/null; then break; fi
  done
  if [ ! -x "$TOOLS/tap/bin/pip" ]; then
    echo "tap-indeed needs Python 3.10. Put python3.10 on the PATH, or install it with pyenv." >&2
    exit 1
  fi
  "$TOOLS/tap/bin/pip" install --quiet --disable-pip-version-check tap-indeed==0.0.24
fi
