# A Ray cluster on machines that you can reach by SSH: ray up cluster/ray-hosts.yaml
# This file is checked against Ray's schema and its launcher's code, but has never been run.
#
# First put your hosts, user and key below, and in this folder build the package and make a token:
#   pip wheel .. --no-deps -w dist && openssl rand -hex 32 > token
cluster_name: fl-energy

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: ubuntu
  # The head gets a copy, to start the workers with. So make one for this cluster alone, without a passphrase.
  ssh_private_key: ~/.ssh/fl-energy

file_mounts:
  ~/fl-energy/dist: ./dist
  ~/fl-energy/constraints.txt: ../constraints.txt
  ~/.ray/auth_token: ./token

setup_commands:
  - python3.11 -m venv ~/fl-energy/venv
  - ~/fl-energy/venv/bin/pip install -c ~/fl-energy/constraints.txt ~/fl-energy/dist/*.whl
  # `ray down` calls a bare `ray stop`.
  - grep -qs fl-energy/venv ~/.bashrc || echo 'export PATH=$PATH:~/fl-energy/venv/bin' >> ~/.bashrc
  # Without this file, Ray's dashboard asks the cloud metadata addresses where it runs.
  - test -e ~/ray_bootstrap_config.yaml || echo '{}' > ~/ray_bootstrap_config.yaml

# Version 2 of the autoscaler counts the head as a worker, and would leave one host idle.
head_start_ray_commands:
  - ~/fl-energy/venv/bin/ray stop
  - >-
    . ~/fl-energy/venv/bin/activate && RAY_AUTH_MODE=token RAY_enable_autoscaler_v2=0
    ray start --head --port 6379 --disable-usage-stats --autoscaling-config ~/ray_bootstrap_config.yaml

# Each worker is labelled with its host name, which is then what sites.csv gives as a site's node.
worker_start_ray_commands:
  - ~/fl-energy/venv/bin/ray stop
  - >-
    . ~/fl-energy/venv/bin/activate && RAY_AUTH_MODE=token
    ray start --address $RAY_HEAD_IP:6379 --disable-usage-stats --labels site=$(hostname -s)
