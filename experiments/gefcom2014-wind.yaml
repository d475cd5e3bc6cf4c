# The wind track of GEFCom2014 (Hong et al., 2016): each month from its weather forecasts alone, at 99 percentiles.
#
#   fl-energy run experiments/gefcom2014-wind.yaml --data path/to/gefcom2014-wind
#
# Task 4 is January 2013. Every later month of the data is tested too.
name: gefcom2014-wind
data:
  target: power
  kind: wind
  stamps: end
features:
  known_ahead: [U10, V10, U100, V100]
  public: [U100, V100]
# Each day's weather forecast covers 01:00 to 24:00.
issue: "00:00"
horizon: 24
window: 0
quantiles: 99
split:
  train: 2012-12-04
  validation: 2013-01-01
  refit: monthly
# A year of wind is little, so the newest month is worth more in training than as a hold-out.
federation:
  refit_holdout: false
methods:
  - leadwise:local
  - leadwise:pooled
  # A round moves the shared model far less than an epoch moves a pooled one.
  - method: leadwise:finetune
    training: {rate_decay: 0.95}
    federation: {rounds: 40, patience: 15, finetune_epochs: 2, refit_rounds: 8, refit_rate_factor: 0.6}
  - lightgbm:local
  - ensemble
