# The LightGBM grid of Zafar (University of South Bohemia, 2024), on five folds that roll forward. Stand-in data: ausgrid.
#
#   fl-energy tune tuning/trees-grid.yaml --data path/to/ausgrid --trials 20
#
# Without --trials it runs all 6,561 points. CatBoost's grid is the first four keys, under models.catboost.
experiment: ../experiments/prosumer-trees.yaml
set:
  methods: lightgbm:local
  # All trees in one batch, so that `trees` is their total.
  training.epochs: 1

space:
  models.lightgbm.depth: [3, 4, 5]
  models.lightgbm.learning_rate: [0.05, 0.1, 0.15]
  models.lightgbm.trees: [50, 100, 200]
  models.lightgbm.subsample: [0.5, 0.7, 0.9]
  models.lightgbm.leaves: [10, 15, 20]
  models.lightgbm.column_sample: [0.5, 0.7, 0.9]
  models.lightgbm.l1: [0.01, 0.1, 1]
  models.lightgbm.l2: [0.01, 0.1, 1]

searcher: grid
objective: nquantile_loss
folds: 5
