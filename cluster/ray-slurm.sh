#!/usr/bin/env bash
# An experiment or a study on a Ray cluster that lasts as long as a SLURM job. With fl_energy's environment active:
#
#   sbatch --nodes 4 cluster/ray-slurm.sh run experiment.yaml --out runs/first
#   sbatch --nodes 4 cluster/ray-slurm.sh run --resume runs/first      after the time limit
#   sbatch --nodes 4 cluster/ray-slurm.sh tune study.yaml
#
# All nodes must see that environment, the readings and the output folder.
#SBATCH --job-name=fl-energy
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
set -euo pipefail

fail() { echo "ray-slurm: $*" >&2; exit 2; }
[[ ${1:-} =~ ^(run|tune)$ && -n ${SLURM_JOB_ID:-} ]] || fail "usage: sbatch [OPTION...] ray-slurm.sh run|tune ARGUMENT..."
python=$(command -v python) && "$python" -P -c "import fl_energy" || fail "activate fl_energy's environment first"
nodes=$SLURM_JOB_NUM_NODES cpus=${SLURM_CPUS_PER_TASK:-1}

# Other users share these nodes and their network. The token travels in the environment, which they cannot read.
RAY_AUTH_TOKEN=$(od -An -N32 -tx1 /dev/urandom | tr -d ' \n')
export RAY_AUTH_TOKEN RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0
# Not in $TMPDIR, which is often too long for the path of a socket.
dir=$(mktemp -d /tmp/ray-XXXXXX)
# Not `ray stop`, which would also end this user's other jobs on the node.
finish() {
  kill $(jobs -p) 2>/dev/null || true
  # SLURM ends what is left, and by default this shell too after 30 s.
  SECONDS=0
  while [ -n "$(jobs -pr)" ] && [ $SECONDS -lt 20 ]; do sleep 0.2; done
  rm -rf "$dir"
}
trap finish EXIT

# With ports that are free, and only the CPUs and memory of the job: left alone, Ray counts the whole machine's.
start=("$python" -P -u -m fl_energy.runtime.ray_start --block --disable-usage-stats --object-store-memory 500000000
  --min-worker-port 0 --max-worker-port 0 --dashboard-agent-listen-port 0)

await() {
  local log=$dir/$1.log count=$2 process=$!
  SECONDS=0
  until [ "$(grep -cs "Ray runtime started" "$log")" = "$count" ]; do
    if ! kill -0 "$process" 2>/dev/null || [ $SECONDS -gt 600 ]; then
      cat "$log" >&2
      fail "Ray's $1 did not start"
    fi
    sleep 0.5
  done
}

"${start[@]}" --head --port 0 --temp-dir "$dir/ray" --include-dashboard=false --num-cpus 0 --num-gpus 0 \
  > "$dir/head.log" 2>&1 &
await head 1
until [ -s "$dir/ray/ray_current_cluster" ]; do sleep 0.1; done
RAY_ADDRESS=$(cat "$dir/ray/ray_current_cluster")
export RAY_ADDRESS

# A worker keeps its logs at the head's path, so that is made private on its node too.
srun --nodes="$nodes" --ntasks="$nodes" --ntasks-per-node=1 --cpus-per-task="$cpus" --export=ALL \
  --kill-on-bad-exit=1 sh -c 'mkdir -p -m 700 "$0" && exec "$@"' "$dir" \
  "${start[@]}" --address "$RAY_ADDRESS" --num-cpus "$cpus" > "$dir/workers.log" 2>&1 &
await workers "$nodes"

# In the background, so that at the time limit this shell waits for it to note the interruption.
"$python" -P -m fl_energy "$@" --address auto &
wait $!
