"""Floats to integers and back: ranges, quantization and sparsification. Nothing here is public."""
