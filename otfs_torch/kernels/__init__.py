"""Fused CPU kernels, each a `torch.library` operator beside the plain PyTorch that it equals."""
