# A small study on simulated plants, which needs no data.
#
#   fl-energy tune tuning/demo.yaml
experiment:
  data: {simulate: 3}
  methods: [ffnn:fedavg]
  federation: {rounds: 12}

space:
  window: {low: 2, high: 24}
  training.learning_rate: {low: 0.0005, high: 0.03, log: true}
  training.batch_size: [64, 128, 256]
  models.ffnn.dense: [[16], [32, 16], [64, 32]]

searcher: tpe
trials: 16
