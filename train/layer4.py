"""Train the thesis's macrocolumn. Copy this and change it. It takes configs/layer4*.toml; see --help."""

import numpy as np
import torch

import cortorch
from cortorch import analysis
from cortorch.training import Job, Measure, main, responses


def layer4(
    data: str = "",
    updates: int = 200,
    batch_size: int = 1000,
    rate: float = 0.1,
    coupling: float = 2.0,
    fixed_strength: float = 15.0,
    fixed_radius: float = 1.0,
    plastic_strength: float = 10.0,
    plastic_site: str = "distal",
    excitation_strength: float = 0.0,
) -> Job:
    """A macrocolumn learns from touches of the skin, or from the rows of a .npy file."""
    skin = cortorch.data.Skin()
    if data:  # the afferents are positive, so each feature gets an ON and an OFF unit
        if not data.endswith(".npy"):
            raise cortorch.InputError("this script takes a .npy file of rows. For photos, use `cortorch train layer4`.")
        rows = torch.tensor(np.load(data), dtype=torch.float32).flatten(1)
        rows = (rows - rows.mean(0)) / rows.std(0).clamp(min=1e-12)
        rows = torch.cat([rows, -rows], 1).relu()

    def stimuli(index: int) -> torch.Tensor:
        return rows[torch.randint(len(rows), (batch_size,))] if data else skin.sample(batch_size)

    model = cortorch.models.Layer4Network(
        rows.shape[1] if data else skin.size,
        rate=rate,
        coupling=coupling,
        fixed_strength=fixed_strength,
        fixed_radius=fixed_radius,
        plastic_strength=plastic_strength,
        plastic_site=plastic_site,
        excitation_strength=excitation_strength,
    )

    def evaluate() -> dict:
        results = {"mean_squared_correlation": analysis.mean_squared_correlation(responses(model, stimuli(0)))}
        if data:
            return results | {"Each unit's weights": cortorch.plot.wiring({"afferent": model.afferent})}
        hidden, classes = skin.hidden_functions(1000)
        omnipotency = analysis.omnipotency(responses(model, hidden), classes)
        centres = analysis.field_centres(model.afferent.weight, skin.positions)
        return {
            "omnipotency": Measure(omnipotency, "How well a sum of the rates reads what no sum of the inputs can."),
            **results,
            "Where each minicolumn's field lies": cortorch.plot.honeycomb({"trained": centres}, model.positions),
        }

    return Job(model, stimuli, updates=updates, evaluate=evaluate)  # in training mode, one call is one update


if __name__ == "__main__":
    main(layer4, copy_to="layer4.safetensors")
