# One upload of synthetic windows, after a master's thesis at Taiyuan University of Science and Technology.
# Data: hue (Makonin, 2019). The study splits 80/20; a quarter of its 80% validates here.
#
#   fl-energy run experiments/load-one-shot.yaml --data path/to/hue
#
# The study's settings take weeks on two cores. For minutes, add:
#
#   --set model=ffnn --set 'training={}' --set 'federation={rounds: 100}' --set 'one_shot={variants: 0}'
#
# The number in a label is the windows that each house uploads. As in the study, it uploads nothing else.
name: load-one-shot

data: {target: energy_kWh, kind: load, timezone: America/Vancouver, start: 2015-08-21, end: 2018-01-29}
cleaning: {fill: neighbour-mean, max_gap: 1, cap_sd: 2, score_capped: true}
features: {covariates: [], calendar: [hour, weekday], level: false}
split: {train: 0.6, validation: 0.2}
window: 24

models:
  lstm: {units: [128, 256], dense: [32], output: linear}
training: {optimizer: sgd, learning_rate: 0.0001, rate_decay: 1, batch_size: 128}
federation: {rounds: 500, local_epochs: 5, fraction: 0.3}
one_shot: {variants: 0, server_epochs: 50, step_size: 0.02, real_batch: 1024}

methods:
  - lstm:local
  - lstm:pooled
  - lstm:fedavg
  - {method: lstm:one-shot, label: mixture 10, one_shot: {windows: 10}}
  - {method: lstm:one-shot, label: mixture 50, one_shot: {windows: 50}}
  - {method: lstm:one-shot, label: mixture 100, one_shot: {windows: 100}}
  - {method: lstm:one-shot, label: unrolled 10, one_shot: {windows: 10, synthesis: unrolled}}
  - {method: lstm:one-shot, label: unrolled 50, one_shot: {windows: 50, synthesis: unrolled}}
  - {method: lstm:one-shot, label: unrolled 100, one_shot: {windows: 100, synthesis: unrolled}}
  - {method: lstm:pooled-sample, label: real 10, one_shot: {windows: 10}}
  - {method: lstm:pooled-sample, label: real 50, one_shot: {windows: 50}}
  - {method: lstm:pooled-sample, label: real 100, one_shot: {windows: 100}}
  - {method: lstm:one-shot, label: mixture 50 fine-tuned, one_shot: {windows: 50, finetune: true}}
