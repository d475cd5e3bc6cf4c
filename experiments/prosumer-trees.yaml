# Federated quantile trees for prosumers, after Zafar (University of South Bohemia, 2024): seven prosumers on four clients.
# Stand-in data: seven customers of ausgrid, which has no weather.
#
#   fl-energy run experiments/prosumer-trees.yaml --data path/to/ausgrid
#
# That forecasts production. For consumption:
#
#   --target load_kwh --kind load --set cleaning.skip_nights=false
#
# The study has three more groupings beside 2+2+2+1. To try another, such as 1+1+1+4:
#
#   --set 'data.clients={a: customer_13, b: customer_14, c: customer_20, d: [customer_33, customer_35, customer_38, customer_39]}'
#
# Where a meter gives consumption only as bought + produced - sold, as in aew:
#
#   --data path/to/aew --target consumption --kind load --timezone Europe/Zurich --set cleaning.skip_nights=false \
#     --set 'data.clients={a: A, b: B}'
#
# Each client tries 10 points of the study's grid. `--set models.catboost.candidates=null` tries all 81, and
# `--set models.lightgbm.candidates=null` all 6,561, which takes days on two cores.
name: prosumer-trees

data:
  target: pv_kwh
  kind: pv
  stamps: end
  resample: 1h
  clients:
    a: [customer_13, customer_14]
    b: [customer_20, customer_33]
    c: [customer_35, customer_38]
    d: [customer_39]
  derived:
    consumption: {add: [Grid_Supply, Generation], subtract: [Grid_Feed-In]}

cleaning:
  skip_nights: true

# The study splits 80/20. An eighth of its 80% validates and calibrates here.
split:
  train: 0.7

features:
  level: false

quantiles: [0.25, 0.5, 0.75]

federation:
  rounds: 10

methods:
  - lightgbm:local
  - lightgbm:param-averaging
  - lightgbm:boosting
  - catboost:local
  - catboost:param-averaging
  - catboost:boosting
