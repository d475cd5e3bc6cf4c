# A swarm searches the settings of a federation of seven PV plants.
#
#   fl-energy tune tuning/federation-pso.yaml --data path/to/pv-portugal
experiment:
  data: {target: Produced Energy, kind: pv, timezone: Europe/Lisbon, weather_timezone: UTC}
  split: {train: 365d}
  methods: [ffnn:fedavg]
  federation: {rounds: 20}

space:
  window: {low: 3, high: 30}
  training.learning_rate: {low: 0.0005, high: 0.02, log: true}
  training.rate_decay: {low: 0.85, high: 1}
  training.batch_size: [64, 128, 256]
  federation.local_epochs: {low: 1, high: 3}
  federation.fraction: {low: 0.4, high: 1}
  federation.server_rate: {low: 0.5, high: 2}

searcher: pso
trials: 30
