"""Seeds and generators. Draws are made on the host, so a seed gives the same network on every device."""

from __future__ import annotations

import hashlib

import torch

from cortorch._util import checks as check

Seed = torch.Generator | int | None
Device = torch.device | str | None


def as_generator(generator: Seed) -> torch.Generator | None:
    """A CPU generator for a seed or a generator. None stays None, which is torch's global stream."""
    if generator is None:
        return None
    if not isinstance(generator, torch.Generator):
        return torch.Generator().manual_seed(check.count("generator", "a seed", generator, 0))
    if generator.device.type != "cpu":
        return torch.Generator().manual_seed(
            int(torch.randint(2**62, (), generator=generator, device=generator.device))
        )
    return generator


def seed_tensor(generator: Seed) -> torch.Tensor:
    """A 31-bit seed for a stream that torch does not run."""
    return _seed(generator).to(torch.get_default_device())


def _seed(generator: Seed) -> torch.Tensor:
    return torch.randint(2**31 - 1, (), generator=as_generator(generator), device="cpu")


def draw_seed(generator: Seed) -> int:
    return int(_seed(generator))


def derive(*labels: object) -> int:
    """A seed that depends on `labels` alone. Step 7 of a run draws the same whether or not steps 0-6 just ran."""
    return int.from_bytes(hashlib.blake2b(repr(labels).encode(), digest_size=4).digest(), "little")
