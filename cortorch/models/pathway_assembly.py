from __future__ import annotations

from typing import Literal, get_args

import torch

from cortorch._util import checks as check
from cortorch._util.random import Device, Seed, as_generator, draw_seed
from cortorch.circuits.pathway_network import PathwayNetwork
from cortorch.engine.choice import BackendName
from cortorch.functional.pathways import check_probabilities, normal_overlap
from cortorch.models._pathway_layouts import build_members
from cortorch.nn import PathwayReadout, StochasticPopulation

Layout = Literal["chain", "dense2d", "dense3d", "random", "cutoff2d", "cutoff3d", "distance2d", "distance3d"]


class PathwayAssembly(PathwayNetwork):
    """Overlapping pathways in one of the layouts of Smyrnakis, Papadopouli, Pallagina and Smirnakis.

    ========================= ==========================================================================
    chain                     in a row, each sharing exactly `overlap` neurons with the next (section 4)
    dense2d, dense3d          all the neurons nearest to a centre (5.1, 5.2)
    random                    drawn from all neurons (5.3)
    cutoff2d, cutoff3d        one in `dilution` of the neurons nearest to a centre (6)
    distance2d, distance3d    with a Gaussian probability that peaks at 1 / `dilution` (appendix)
    ========================= ==========================================================================

    Centres are packed so that neighbours share at most `overlap` neurons *on average*. Pathways so dilute
    that they share fewer even at one centre are placed at random: the disordered phase.

    Args:
        pathways: None packs as many as fit.
        overlap: the default is the largest that keeps both error rates below `error` (eq. 19).
        plastic: whether the read-out learns its members and thresholds, instead of being given them.

    >>> assembly = PathwayAssembly(generator=0)
    >>> assembly.overlap, assembly(torch.eye(8)).shape
    (268, torch.Size([8, 8]))
    """

    def __init__(
        self,
        neurons: int = 8000,
        pathways: int | None = 8,
        pathway_size: int = 1000,
        *,
        p: float = 0.5,
        p0: float = 0.4,
        layout: Layout = "chain",
        overlap: int | None = None,
        dilution: float = 2.0,
        error: float = 0.01,
        plastic: bool = False,
        backend: BackendName = "auto",
        generator: Seed = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        owner, generator = "PathwayAssembly", as_generator(generator)
        check.count(owner, "neurons", neurons, 1, 2**31 - 1)
        if check.count(owner, "pathway_size", pathway_size) > neurons:
            raise check.fail(owner, f"pathway_size ({pathway_size:,}) cannot be more than neurons ({neurons:,}).")
        wanted = 1 if pathways is None else check.count(owner, "pathways", pathways)
        needed = 128 * neurons + wanted * (40 * pathway_size + 80 * neurons * plastic)
        check.fits(owner, f"{wanted:,} {'learned ' * plastic}pathways in {neurons:,} neurons", needed)
        check_probabilities(owner, p, p0)
        check.choice(owner, "layout", layout, get_args(Layout))
        check.number(owner, "dilution", dilution, 1)
        overlap = normal_overlap(owner, pathway_size, p, p0, error) if overlap is None else overlap
        check.count(owner, "overlap", overlap, 0, pathway_size - 1)
        members = build_members(layout, neurons, pathways, pathway_size, overlap, dilution, draw_seed(generator))
        listened = len(members) if plastic else members
        super().__init__(
            StochasticPopulation(neurons, members, p, p0, generator=generator, dtype=dtype),
            PathwayReadout(
                neurons, listened, p=p, p0=p0, overlap=min(overlap, members.shape[1]), error=error, dtype=dtype
            ),
            backend=backend,
            device=device or torch.get_default_device(),
        )
        self.overlap = overlap
