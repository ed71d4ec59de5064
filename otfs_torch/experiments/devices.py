"""Which device a run takes, and how its processes talk to each other."""

import os

import torch
import torch.distributed as dist


def resolve_device(device: torch.device | str | None) -> torch.device:
    """`device`, checked. By default CUDA or else the CPU; under torchrun, each rank's own GPU."""
    if device is None or device == "auto":
        device = default_accelerator()
    try:
        chosen = torch.device(device)
    except RuntimeError:
        raise ValueError(f"device must be like 'cpu' or 'cuda:0', got {device!r}") from None
    if chosen.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device is {str(device)!r}, and torch finds no CUDA device")
    if chosen.type == "cuda" and chosen.index is None and "LOCAL_RANK" in os.environ:
        chosen = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
    check_device(chosen)
    return chosen


def default_accelerator() -> str:
    """Lightning's own default would take Apple's MPS, which has no float64."""
    return "cuda" if torch.cuda.is_available() else "cpu"


def check_device(device: torch.device) -> None:
    if device.type == "cuda":
        if (device.index or 0) >= torch.cuda.device_count():
            raise ValueError(
                f"there is no {device}: torch finds {torch.cuda.device_count()} GPU(s), and each "
                "process needs its own"
            )
        return
    try:
        torch.zeros(1, dtype=torch.float64, device=device)
    # Each backend has its own way to say that it is missing, or that the dtype is.
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise ValueError(
            f"the device {str(device)!r} is missing or has no float64, in which phases are "
            "computed; use 'cpu' or 'cuda'"
        ) from None


def process_backend(device_type: str) -> str:
    """NCCL is missing on Windows, where gloo serves GPUs too."""
    return "nccl" if device_type == "cuda" and dist.is_nccl_available() else "gloo"
