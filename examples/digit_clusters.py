"""Three stages sort images into 20 clusters, without labels: layer 4, local columns, and one top column.

python examples/digit_clusters.py [DATA]    a folder for each class, or IDX or .npz files; without one, digits
"""

import sys
from collections import defaultdict
from typing import Any

import torch
from sklearn.cluster import KMeans
from torch import Tensor
from torch.nn import functional

import cortorch
from cortorch.analysis import cluster_accuracy
from cortorch.circuits import GammaLayer
from cortorch.nn import BidirectionalSynapse, Synapse
from cortorch.vision import Layer4Conv2d

CLUSTERS = 20


class Instar(Synapse):
    """The winner's weights turn towards its input."""

    def __init__(self, sources: int, targets: int) -> None:
        super().__init__(sources, targets, weight=functional.normalize(torch.rand(targets, sources)))
        self.rate = 0.2

    def on_step(self, s: Any) -> Tensor:
        return 0.3 * s.weight * (s.source.output - s.source_mean(s.source.output))

    def on_settled(self, s: Any) -> None:
        won = s.target.output >= s.target_max(s.target.output)
        weight = s.weight + self.rate * won * s.source.output
        s.weight = weight / s.sum_by_target(weight**2).sqrt()


def trained(layer: GammaLayer, x: Tensor, cycles: int) -> GammaLayer:
    """In four rounds, each with a third of the last one's rates."""
    for _ in range(4):
        layer(x[torch.randint(len(x), (cycles // 4,))])
        for link, column in zip(layer.projections, layer.columns.values(), strict=True):
            link.synapse.rate /= 3
            column.threshold.rate /= 3
    return layer.eval()


def top_column(code: Tensor, known: int) -> Tensor:
    x = (code - code[:known].mean(0)).flatten(1)
    layer = trained(GammaLayer(1, x.shape[1], CLUSTERS, synapse=Instar), x[:known], 24_000)
    layer.columns["column0"].threshold.theta.zero_()  # it held all clusters to one size
    return layer(x)


def lower_stages(images: Tensor, known: int) -> tuple[Tensor, Tensor]:
    """Each stage's activity for all `images`, after it has learned from the first `known`."""
    channels, size = images.shape[1], min(images.shape[2:])
    first = Layer4Conv2d(channels, 64, size // 2, stride=max(size // 12, 1), padding=size // 8)
    first.fit(images[:known], epochs=max(15_000 // known, 1), show_progress=False).eval()
    places = torch.cat([functional.adaptive_avg_pool2d(first(part), 3) for part in images.split(500)]).flatten(2).mT

    x = places - places[:known].mean(0)
    second = GammaLayer(9, 64, 24, synapse=lambda *sizes: BidirectionalSynapse(*sizes, rate=5e-3))
    for column in trained(second, x[:known], 8000).columns.values():
        column.competition = 0.3  # so that the runners-up answer too
    return places, second(x)


data = cortorch.data.load_images(*sys.argv[1:])
images = torch.cat([data.train_images[:10_000], data.test_images])
images = images if images.is_floating_point() else images / 255
labels, known = torch.cat([data.train_labels[:10_000], data.test_labels]), min(len(data.train_images), 10_000)


def accuracy(activity: Tensor) -> float:
    return cluster_accuracy(activity[:known], labels[:known], activity[known:], labels[known:])


def by_k_means(x: Tensor, seed: int) -> float:
    return accuracy(torch.tensor(KMeans(CLUSTERS, n_init=10, random_state=seed).fit(x[:known]).predict(x)))


scores = defaultdict(list)
for seed in range(3):
    torch.manual_seed(seed)
    places, parts = lower_stages(images, known)
    top = top_column(parts, known)
    code = functional.normalize((places - places[:known].mean(0)).flatten(1))
    scores["hierarchy"].append(accuracy(top))
    scores["first stage, at its best place"].append(max(map(accuracy, places.unbind(1))))
    scores["top column on the first stage"].append(accuracy(top_column(places, known)))
    scores["k-means on the pixels"].append(by_k_means(images.flatten(1), seed))
    scores["k-means on the first stage"].append(by_k_means(code, seed))

means = torch.stack([images[top.argmax(1) == unit].mean(0).nan_to_num() for unit in range(CLUSTERS)])
cortorch.plot.receptive_fields(means, "The mean image that each top unit wins").savefig("digit_clusters.png")
for name, own in scores.items():
    print(f"{name}: {sum(own) / 3:.1%} ({', '.join(f'{each:.1%}' for each in own)})")
