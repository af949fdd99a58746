# shellcheck shell=bash
# An OpenTelemetry collector, a database for `doctor`, and `script` for a terminal.

need_debian bsdutils postgresql
need_python rotel==0.0.1a15
ROTEL_AGENT="$("$TOOLS/venv/bin/python" -c 'import pathlib, rotel; print(pathlib.Path(rotel.__file__).with_name("rotel-agent"))')"
export ROTEL_AGENT
