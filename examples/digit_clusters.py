"""Two papers in one circuit: layer 4 feeds a gamma column, which clusters real digits without labels."""

import torch
from sklearn.cluster import KMeans
from torch.nn import functional

import cortorch
from cortorch.circuits import ColumnNetwork, Projection
from cortorch.vision import Layer4Conv2d

CLUSTERS = 20
torch.manual_seed(0)
digits = cortorch.data.load_images()  # scikit-learn's
train, test = digits.train_images, digits.test_images

layer4 = cortorch.freeze(Layer4Conv2d(1, 32, 6, padding=1).fit(train, epochs=10, show_progress=False))
pooled = [functional.adaptive_avg_pool2d(layer4(images), 3).flatten(1) for images in (train, test)]
known, new = (functional.normalize((code - pooled[0].mean(0)).relu()) for code in pooled)

column = ColumnNetwork({"layer4": known.shape[1]}, {"digit": CLUSTERS}, [Projection("layer4", "digit")])
column(known[torch.randint(len(known), (30_000,))])
column.eval()


def accuracy(of_train: torch.Tensor, of_test: torch.Tensor) -> float:
    """Name each cluster after its commonest training digit, and score the test digits."""
    votes = torch.bincount(10 * of_train + digits.train_labels, minlength=10 * CLUSTERS).view(CLUSTERS, 10)
    return float((votes.argmax(1)[of_test] == digits.test_labels).float().mean())


winners = [column(code)["digit"].argmax(1) for code in (known, new)]
scores = {"layer 4 and a gamma column": accuracy(*winners)}
for name, inputs in (("k-means on layer 4", (known, new)), ("k-means on pixels", (train.flatten(1), test.flatten(1)))):
    kmeans = KMeans(CLUSTERS, n_init=10, random_state=0).fit(inputs[0])
    scores[name] = accuracy(*(torch.tensor(kmeans.predict(x)) for x in inputs))
print(*(f"{name}: {score:.1%}" for name, score in scores.items()), sep="\n")

means = torch.stack([train[winners[0] == unit].mean(0).nan_to_num() for unit in range(CLUSTERS)])
cortorch.plot.receptive_fields(means, "The mean digit that each unit wins").savefig("digit_clusters.png")
