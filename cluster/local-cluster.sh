#!/usr/bin/env bash
# A Ray cluster of several nodes on this Linux machine, to try what a real one would do.
#
#   local-cluster.sh start north south   a head without CPUs, and a worker labelled site=NAME for each name
#   eval "$(local-cluster.sh env)"       its token and addresses, for this shell
#   local-cluster.sh kill south          a node fails
#   local-cluster.sh add south           a node joins, or comes back
#   local-cluster.sh stop
#
# CLUSTER_DIR holds the token, the logs and each node's own home. CLUSTER_PORT and the 99 ports above it are used.
set -euo pipefail

dir=${CLUSTER_DIR:-$HOME/.fl-energy/local-cluster}
port=${CLUSTER_PORT:-6400}
dashboard=$((port + 1))
python=$(dirname "$(command -v ray)")/python
[ -x "$python" ] || python=python3

fail() { echo "local-cluster: $*" >&2; exit 2; }
running() { [ -f "$dir/$1.pid" ] && grep -qsa -e "--block" "/proc/$(cat "$dir/$1.pid")/cmdline"; }

start_node() {
  local name=$1 address=$2 number=${2##*.}
  shift 2
  mkdir -p "$dir/$name"
  # Without this file in its home, Ray's dashboard asks the cloud metadata addresses where it runs.
  echo '{}' > "$dir/$name/ray_bootstrap_config.yaml"
  # A session of its own, so that stopping it touches no other Ray on this machine.
  HOME=$dir/$name FL_ENERGY_HOME=$dir/$name RAY_AUTH_MODE=token RAY_AUTH_TOKEN=$(cat "$dir/token") \
    RAY_USAGE_STATS_ENABLED=0 RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=$((number > 1)) \
    setsid "$python" -P -m fl_energy.runtime.ray_start --block \
    --disable-usage-stats --node-ip-address "$address" --object-store-memory 200000000 \
    --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port $((port + 2 + number)) "$@" \
    > "$dir/$name.log" 2>&1 < /dev/null &
  echo $! > "$dir/$name.pid"
}

await_node() {
  until grep -qs "Ray runtime started" "$dir/$1.log"; do
    sleep 0.3
    running "$1" || fail "$1 did not start. See $dir/$1.log"
  done
}

add_workers() {
  local name number
  for name; do
    [[ $name =~ ^[A-Za-z0-9]+$ && $name != head ]] || fail "name a worker with letters and digits, and not head"
    ! running "$name" || fail "$name is already running"
    grep -qx "$name" "$dir/workers" || echo "$name" >> "$dir/workers"
    number=$(($(grep -nx "$name" "$dir/workers" | cut -d: -f1) + 1))
    rm -f "$dir/$name.log"
    start_node "$name" "127.0.0.$number" --address "127.0.0.1:$port" --num-cpus 1 --labels "site=$name"
    # One at a time: nodes that start together pick the same sockets.
    await_node "$name"
  done
}

kill_node() {
  if running "$1"; then
    local session stat
    session=$(cat "$dir/$1.pid")
    for stat in /proc/[0-9]*/stat; do
      if [ "$(sed 's/.*) //' "$stat" 2>/dev/null | cut -d' ' -f4)" = "$session" ]; then
        kill -KILL "$(basename "${stat%/stat}")" 2>/dev/null || true
      fi
    done
  fi
  rm -f "$dir/$1.pid"
}

command=${1:-}
shift || true
case $command in
  start)
    ! running head || fail "a cluster is already running in $dir"
    mkdir -p "$dir"
    rm -f "$dir/head.log"
    : > "$dir/workers"
    (umask 077 && od -An -N32 -tx1 /dev/urandom | tr -d ' \n' > "$dir/token")
    # In Ray's usual folder, a job would join whichever cluster on this machine started last.
    start_node head 127.0.0.1 --head --port "$port" --dashboard-port "$dashboard" --num-cpus 0 \
      --temp-dir "$(mktemp -d /tmp/ray-XXXXXX)"
    await_node head
    add_workers "$@"
    ;;
  add) running head || fail "start the cluster first"; add_workers "$@" ;;
  kill) for name; do kill_node "$name"; done ;;
  stop) for name in $(cat "$dir/workers" 2>/dev/null) head; do kill_node "$name"; done ;;
  env)
    printf 'export %s=%q\n' RAY_AUTH_MODE token RAY_AUTH_TOKEN_PATH "$dir/token" RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER 0 \
      RAY_ADDRESS "127.0.0.1:$port" RAY_API_SERVER_ADDRESS "http://127.0.0.1:$dashboard"
    ;;
  *) fail "usage: start [NAME...] | env | add NAME... | kill NAME... | stop" ;;
esac
