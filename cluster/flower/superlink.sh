#!/usr/bin/env bash
# The SuperLink, with TLS and node authentication. Run it in the folder of its keys: superlink.sh ADDRESS PORT
set -euo pipefail
export FLWR_TELEMETRY_ENABLED=0 FLWR_DISABLE_UPDATE_CHECK=1
exec flower-superlink --host "${1:?the address to listen on}" --port "${2:?the port}" \
  --ssl-ca-certfile "$PWD/ca.crt" --ssl-certfile "$PWD/link.crt" --ssl-keyfile "$PWD/link.key" \
  --enable-supernode-auth --database "$PWD/superlink.db" --disable-runtime-dependency-installation
