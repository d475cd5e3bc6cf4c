#!/usr/bin/env bash
# A site's SuperNode. Run it in the folder of its key and ca.crt: supernode.sh HOST:PORT NAME DATA [OWN_PORT]
# PLUGINS names the plug-ins that it accepts, separated by colons: absolute paths of .py files, or entry points.
# POLICY names the site's policy, if that is not policy.yaml in its home.
# SUPERNODE=flower-supernode starts Flower's own command, which pauses longer between messages.
set -euo pipefail
export FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1
data=$(realpath -e -- "${3:?the readings}")
policy=${POLICY:+$(realpath -e -- "$POLICY")}
fl-energy policy ${policy:+"$policy"}
# As a file, so that any path stays one value.
python -c 'import json, sys
for key, value in zip(("data", "plugins", "policy"), sys.argv[1:]):
    print(key, "=", json.dumps(value, ensure_ascii=False))' "$data" "${PLUGINS:-}" "$policy" > "$2.toml"
node=(python -P -m fl_energy.runtime.superlink.supernode)
[ -z "${SUPERNODE:-}" ] || node=("$SUPERNODE")
exec "${node[@]}" --superlink "$1" --root-certificates "$PWD/ca.crt" --auth-supernode-private-key "$PWD/$2.key" \
  --node-config "$PWD/$2.toml" --port "${4:-9094}"
