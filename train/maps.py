"""Grow an orientation map. Copy this and change it. It takes configs/maps*.toml; see --help."""

import torch

import cortorch
from cortorch import analysis
from cortorch.training import Job, main


def maps(data: str = "", images: int = 4000, density: int = 48, side: float = 1.0) -> Job:
    """A sheet of cortex grows a map of orientations.

    --data has a folder of photos for each class. Without it, the images are blobs.
    """
    model = cortorch.models.GCAL(density, side)
    if data:
        photos = cortorch.data.load_images(data, 2 * model.retina).train_images.float().mean(1)
        squares = (photos / photos.max()).unfold(1, model.retina, 1).unfold(2, model.retina, 1)

    def twenty(index: int) -> torch.Tensor:
        return squares[tuple(torch.randint(n, (20,)) for n in squares.shape[:3])] if data else model.blobs(20)

    def evaluate() -> dict:
        angles = 22.5 * torch.arange(8.0)
        preference, selectivity = analysis.orientation_map(model.tuning(angles), angles)
        pinwheels = analysis.pinwheels(preference)
        return {
            "neighbour_step": analysis.neighbour_step(preference),
            "pinwheels": len(pinwheels.signs),
            "The map, with its pinwheels": cortorch.plot.orientation_map(preference, selectivity, pinwheels),
        }

    return Job(model, twenty, updates=images // 20, evaluate=evaluate)


if __name__ == "__main__":
    main(maps)
