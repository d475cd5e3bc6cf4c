# The task proenfo_gfc12 of fev-bench (Shchur et al., 2025): a week of GEFCom2012's zonal load, at nine quantiles.
#
#   fl-energy run experiments/fev-load.yaml --data path/to/gefcom2012-load
#   python experiments/benchmarks/fev.py RUN path/to/gefcom2012-load
#
# Every day from 2008-04-21 is an origin. The benchmark scores the ten Mondays.
name: fev-load
data:
  target: load
  kind: load
  stamps: end
features:
  # The temperature is measured, and known ahead by the benchmark's rule.
  known_ahead: [temperature]
  holidays: US
issue: "06:00"
horizon: 168
quantiles: 9
# The load drifts. A year earlier, calibrating on the newest months did far better than training on them.
split:
  train: 2008-01-01
  validation: 2008-04-21
# These three were chosen on the same weeks of 2007.
models:
  leadwise:
    weather_memory: [8, 36]
training:
  learning_rate: 0.01
  rate_decay: 0.82
methods:
  - leadwise:finetune
