"""OTFS layers inside an ordinary PyTorch model, with no Link and no Lightning.

An encoder turns each message into a delay-Doppler grid, and a decoder recognises it behind a
fading channel of which it is told nothing.
"""

import torch
from torch import nn

import otfs_torch as ot

NUM_MESSAGES, BATCH, NOISE_VAR = 16, 128, 0.1


class MessageAutoencoder(nn.Module):
    def __init__(self, grid):
        super().__init__()
        self.grid = grid
        self.encoder = nn.Embedding(NUM_MESSAGES, 2 * grid.num_cells)
        self.modulator = ot.Modulator(grid)
        self.channel = ot.DDChannel(grid)
        self.demodulator = ot.Demodulator(grid)
        self.decoder = nn.Sequential(
            nn.Linear(2 * grid.num_cells, 128), nn.ReLU(), nn.Linear(128, NUM_MESSAGES)
        )

    def forward(self, messages, paths):
        dd = torch.view_as_complex(self.encoder(messages).view(-1, *self.grid.shape, 2))
        dd = dd / dd.abs().square().mean((-2, -1), keepdim=True).sqrt()
        received = self.channel(self.modulator(dd), paths, noise_var=NOISE_VAR)
        return self.decoder(torch.view_as_real(self.demodulator(received)).flatten(1))


def error_rate(model, fading):
    messages = torch.randint(NUM_MESSAGES, (2000,))
    with torch.no_grad():
        guesses = model(messages, fading.sample(model.grid, len(messages))).argmax(-1)
    return (guesses != messages).float().mean().item()


def main(steps=500):
    torch.manual_seed(0)
    grid = ot.Grid(num_delay=8, num_doppler=4, padding="cp", pad_length=2)
    fading = ot.RandomPaths(num_paths=2, max_delay=2, max_doppler=1)
    model = MessageAutoencoder(grid)
    optimizer = torch.optim.Adam(model.parameters(), lr=1e-2)
    before = error_rate(model, fading)
    for _ in range(steps):
        messages = torch.randint(NUM_MESSAGES, (BATCH,))
        loss = nn.functional.cross_entropy(model(messages, fading.sample(grid, BATCH)), messages)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    after = error_rate(model, fading)
    print(f"Wrong messages: {before:.1%} before training, {after:.1%} after")
    return before, after


if __name__ == "__main__":
    main()
