#!/usr/bin/env bash
# A site's SuperNode. Run it in the folder of its key and ca.crt: supernode.sh HOST:PORT NAME DATA [OWN_PORT]
set -euo pipefail
export FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1
data=$(realpath -e -- "${3:?the readings}")
# As a file, so that any path stays one value.
python -c 'import json, sys; print("data =", json.dumps(sys.argv[1], ensure_ascii=False))' "$data" > "$2.toml"
exec flower-supernode --superlink "$1" --root-certificates "$PWD/ca.crt" --auth-supernode-private-key "$PWD/$2.key" \
  --node-config "$PWD/$2.toml" --port "${4:-9094}"
