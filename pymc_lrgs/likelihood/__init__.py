"""The model's mathematics, written once for NumPy arrays and PyTensor variables alike."""
