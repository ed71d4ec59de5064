"""Functions of tensors as `torch.export` programs: recorded, shortened, then put together."""
