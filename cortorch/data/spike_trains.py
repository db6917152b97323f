"""Spike trains to drive a network with. Times are in ms and rates in Hz."""

from __future__ import annotations

import torch
from torch import Tensor

from cortorch._util import checks as check
from cortorch._util.devices import on_the_host
from cortorch._util.random import Seed, as_generator
from cortorch.functional.spikes import Spikes, from_indices
from cortorch.functional.time import to_steps


def _steps(owner: str, duration: float, dt: float) -> int:
    return to_steps(check.number(owner, "duration", duration, 0), check.positive(owner, "dt", dt))


def _rows(owner: str, name: str, values: Tensor, high: float) -> Tensor:
    """`values` (units,) or (trials, ...) as float64 (trials, units) on the CPU."""
    values = torch.as_tensor(values).detach().to("cpu", torch.float64)
    if values.ndim == 0:
        raise check.fail(owner, f"{name} must have a value for each unit, such as torch.full((100,), 10.0).")
    check.bounded(owner, name, values, 0, high)
    return values[None] if values.ndim == 1 else values.flatten(1)


@on_the_host
def poisson_spikes(rates: Tensor, duration: float, *, dt: float = 0.1, generator: Seed = None) -> Spikes:
    """Independent spikes at `rates`, of shape (units,) or (trials, units), whatever the step.

    >>> len(poisson_spikes(torch.full((10,), 1000 / 0.1), duration=1).time)
    100
    """
    steps = _steps("poisson_spikes", duration, dt)
    chance = _rows("poisson_spikes", "rates", rates, 1000 / dt) * (dt / 1000)
    check.fits("poisson_spikes", "these spikes", 100 * float(chance.sum()) * steps)
    generator, size = as_generator(generator), chance.shape[1]
    chance = chance.flatten()
    # Sparse trains are thrown at the steps. Enough more are thrown that those landing together leave the rate right.
    dense = chance > 0.2
    counts = torch.poisson(-(-chance.masked_fill(dense, 0)).log1p() * steps, generator).long()
    train = torch.arange(len(chance)).repeat_interleave(counts)
    step = torch.randint(max(steps, 1), train.shape, generator=generator)
    row, when = (torch.rand(int(dense.sum()), steps, generator=generator) < chance[dense, None]).nonzero().T
    train, step = torch.cat([train, dense.nonzero()[row, 0]]), torch.cat([step, when])
    return from_indices(((train // size * steps + step) * size + train % size).unique(), (0, steps, size), dt)


def rate_code(
    values: Tensor, duration: float, *, max_rate: float = 100.0, dt: float = 0.1, generator: Seed = None
) -> Spikes:
    """Poisson spikes at `max_rate` times `values` (trials, ...), which lie from 0 to 1 and are flattened to units."""
    rates = _rows("rate_code", "values", values, 1) * check.number("rate_code", "max_rate", max_rate, 0)
    return poisson_spikes(rates, duration, dt=dt, generator=generator)


@on_the_host
def latency_code(values: Tensor, duration: float, *, threshold: float = 0.0, dt: float = 0.1) -> Spikes:
    """One spike for each of `values` (trials, ...) above `threshold`: 1 fires at once, and 0 in the last step.

    >>> latency_code(torch.tensor([1.0, 0.0, 0.5]), duration=11, dt=1).time
    tensor([0., 5.], dtype=torch.float64)
    """
    steps, rows = _steps("latency_code", duration, dt), _rows("latency_code", "values", values, 1)
    check.number("latency_code", "duration", duration, dt)
    trial, unit = (rows > check.number("latency_code", "threshold", threshold)).nonzero().T
    return Spikes(to_steps((1 - rows[trial, unit]) * (steps - 1), 1.0).double() * dt, unit, trial)


@on_the_host
def synchronous_volleys(
    centres: Tensor,
    size: int = 100,
    *,
    width: int = 25,
    jitter: float = 0.5,
    period: float = 25.0,
    background_rate: float = 10.0,
    dt: float = 0.1,
    generator: Seed = None,
) -> Spikes:
    """The stimulus of Akimitsu, Okabe and Hirose on a ring of `size` units, one `period` for each of `centres`.

    The `width` units around the centre fire once, in the middle of the period, with a standard deviation
    of `jitter`. The others fire at random at `background_rate`.
    """
    owner, generator = "synchronous_volleys", as_generator(generator)
    check.shape(owner, "centres", centres, ("volleys",))
    check.bounded(owner, "centres", centres, 0, check.count(owner, "size", size) - 1)
    check.count(owner, "width", width, 1, size)
    check.number(owner, "jitter", jitter, 0)
    steps = _steps(owner, len(centres) * check.number(owner, "period", period, dt), dt)
    first = centres.long().cpu() - width // 2
    noise = poisson_spikes(
        torch.full((size,), float(background_rate)), len(centres) * period, dt=dt, generator=generator
    )
    cycle = ((noise.time + dt / 2) / period).long().clamp(max=len(centres) - 1)
    others = (noise.unit - first[cycle]) % size >= width
    middle = (torch.arange(len(centres), dtype=torch.float64)[:, None] + 0.5) * period
    time = middle + jitter * torch.randn(len(centres), width, generator=generator, dtype=torch.float64)
    step = torch.cat([to_steps(time, dt).clamp(0, steps - 1).flatten(), to_steps(noise.time[others], dt)])
    unit = torch.cat([((first[:, None] + torch.arange(width)) % size).flatten(), noise.unit[others]])
    return from_indices((step * size + unit).unique(), (1, steps, size), dt)


@on_the_host
def ring_inputs(
    centres: Tensor,
    size: int = 100,
    *,
    width: int = 25,
    jitter: float = 0.5,
    background_rate: float = 10.0,
    dt: float = 0.1,
    generator: Seed = None,
) -> dict[str, Spikes]:
    """All three inputs of a ``SynfireRing``, for 25 ms a centre: :func:`synchronous_volleys`, and noise."""
    generator, duration = as_generator(generator), 25.0 * len(centres)
    inputs = {
        "stimulus": synchronous_volleys(
            centres, size, width=width, jitter=jitter, background_rate=background_rate, dt=dt, generator=generator
        )
    }
    for name, units in (("background_excitatory", size), ("background_inhibitory", size // 2)):
        inputs[name] = poisson_spikes(
            torch.full((units,), float(background_rate)), duration, dt=dt, generator=generator
        )
    return inputs
