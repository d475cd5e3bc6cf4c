"""Chronos: its files, its LightningModule, and its forecasts as an input of other models."""
