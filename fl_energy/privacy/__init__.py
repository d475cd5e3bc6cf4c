"""Differential privacy: clipping, noise and accounting. docs/privacy.md says what each mode protects."""
