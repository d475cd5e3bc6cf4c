"""The run folder, progress, Weights & Biases and the HTML report."""
