"""A precoder trained for your own spectrum mask: 400 kHz of band, less a neighbour's 30 kHz."""

import lightning
import rich
import torch

import otfs_torch as ot
from otfs_torch import spectrum
from otfs_torch.experiments import Autoencoder, Mask, Scenario, benchmark


def main(steps=200, frames=1000):
    torch.manual_seed(0)
    grid = ot.Grid(32, 8, padding="rcp", pad_length=4, subcarrier_spacing=15e3)
    mask = Mask(allowed=[(-200e3, 200e3)], blocked=[(-90e3, -60e3)])
    channel = ot.RandomPaths(num_paths=4, max_delay=4, max_doppler=1)
    scenario = Scenario(grid, channel, mask=mask, name="own mask")
    bins = mask.bins(grid)
    links = {
        mixing: ot.Link(
            grid, detector=ot.EPDetector(4), precoder=ot.NSLPPrecoder(grid, bins, mixing=mixing)
        )
        for mixing in ("identity", "dft", "learned")
    }
    trainer = lightning.Trainer(
        accelerator="cuda" if torch.cuda.is_available() else "cpu",
        max_steps=steps,
        logger=False,
        enable_checkpointing=False,
        enable_model_summary=False,
    )
    learned = links["learned"]
    trainer.fit(Autoencoder(learned, scenario, snr_db=(10, 14), learning_rate=5e-2, batch_size=16))

    with torch.no_grad():
        waveform = learned.transmit(torch.randint(2, (100, learned.num_bits)))
    depth = spectrum.null_depth_db(waveform, grid, bins).item()
    print(f"The strongest forbidden bin is at {depth:.0f} dB")
    results = benchmark(scenario, links, snr_db=[10, 14], frames=frames)
    rich.print(results.table())
    return results, depth


if __name__ == "__main__":
    main()
