"""Train a sheet of macrocolumns. Copy this and change it. It takes configs/sheet*.toml; see --help."""

from torch import Tensor

import cortorch
from cortorch import analysis
from cortorch.training import Job, main, responses


def sheet(data: str = "", macrocolumns: int = 19, updates: int = 200, border_strength: float = 15.0) -> Job:
    """Macrocolumns learn side by side, from touches of the skin or from the images in --data."""
    model = cortorch.models.Layer4Sheet(
        macrocolumns, border_strength=border_strength, sees="images" if data else "skin"
    )
    if data:
        images = cortorch.data.load_images(data)
        known, new = (x / x.max() for x in (images.train_images, images.test_images[:1000]))

        def on_images() -> dict:
            return {"mean_squared_correlation": analysis.mean_squared_correlation(responses(model, new))}

        return Job(model, known, updates=updates, batch_size=1000, evaluate=on_images)

    middle, rest = cortorch.data.Skin(model.in_features).split(127)  # the central macrocolumn's patch, and the rest
    others = round(5 * len(rest.points) / len(middle.points))

    def touches(index: int) -> Tensor:
        return middle.sample(1000, 5) + (rest.sample(1000, others) if others else 0)

    def evaluate() -> dict:
        hidden, classes = middle.hidden_functions(500)
        return {"omnipotency": analysis.omnipotency(responses(model, hidden)[..., :61], classes)}

    return Job(model, touches, updates=updates, evaluate=evaluate)


if __name__ == "__main__":
    main(sheet)
