# What the coordinator may ask of this node. A change holds from the next message on.
# `fl-energy policy FILE` checks this file, and `fl-energy ledger HOME` shows what has been sent.

# The ways of training that this node takes part in. These send a model's weights or trees.
# `total` adds your readings and forecasts to the community's, in a secure sum of three sites or more.
# Add `neighbours` to give your readings to a secure sum, `one-shot` to send windows made from them,
# and `clustering` or `param-averaging` to be compared with other sites.
schemes: [local, join, fedavg, finetune, fedprox, fedadam, fedyogi, fedmedian, fault-tolerant, ditto, boosting, total,
  fedbuff, scaffold, fedper, fedbn, krum, multi-krum, trimmed-mean]

# Your forecasts stay on this machine, and the coordinator gets only their status. They follow your
# newest readings closely, so whoever may have them can learn those too.
forecasts: false

# No error plots, counts or warnings about your readings leave.
diagnostics: false

# The pretrained models that may run here, for example [amazon/chronos-2].
pretrained: []

# Without noise, a coordinator that sets out to do so can rebuild readings from weights. If you do not
# trust yours, demand differential privacy. The node then refuses every run that lacks it.
# largest_epsilon: 8
# budget: 40

# Weights and the total leave only within a secure sum of at least so many sites.
# smallest_group: 5

# Scores have two digits. Exact ones reveal your largest reading, unless sites.csv has your capacity.
# coarse_scores: true

# No score or loss is of fewer readings than this. An update's newest days must have so many too.
# fewest_rows: 24

# Only these columns, and only these days.
# columns: [power, temperature]
# start: 2024-01-01
