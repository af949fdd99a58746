#!/usr/bin/env bash
# Runs a program that names Indeed's hosts, through a demo broker. Start it under `unshare --net`.
#
#   isolated.sh BROKER PROGRAM [ARGUMENT]...
#
# The sandbox's record of calls is left in calls.json.
set -euo pipefail
broker="$1"
shift

if [ -n "$(ip -o link show up)" ]; then
  echo "This is not a new network namespace." >&2
  exit 1
fi
ip link set lo up

mkfifo ready
"$broker" demo --json --links-name-indeed true >ready 2>broker.log &
demo=$!
trap 'kill "$demo"; wait "$demo"' EXIT
control_url="$(head -n 1 ready | python3 -c 'import json, sys; print(json.load(sys.stdin)["sandbox"]["control_url"])')"

eval "$("$broker" env)"
"$@"
curl --silent --fail "$control_url/record/calls" >calls.json
