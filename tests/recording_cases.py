"""A file that is sent and received in the test's folder."""

import json

import numpy as np

from otfs_torch.interop import FrameFormat, receive_file, transmit_file

CONTENT = np.random.default_rng(1).bytes(1800)
PERIOD = FrameFormat().num_samples
ECHOES = [(0.7, 0, 2e-4), (0.5j, 3, -3e-4), (-0.4, 6, 1e-4)]


def sent(folder, content=CONTENT, **options):
    (folder / "in.bin").write_bytes(content)
    transmit_file("in.bin", "tx", overwrite=True, **options)
    return np.fromfile("tx.sigmf-data", "<c8")


def received(folder, samples, **options):
    samples.astype("<c8").tofile("rx.raw")
    report = receive_file("rx.raw", "out.bin", overwrite=True, **options)
    return (folder / "out.bin").read_bytes(), report


def write_metadata(folder, **fields):
    info = {"core:version": "1.0.0", **{f"core:{key}": value for key, value in fields.items()}}
    metadata = {"global": info, "captures": [{"core:sample_start": 0}], "annotations": []}
    (folder / "rx.sigmf-meta").write_text(json.dumps(metadata))
