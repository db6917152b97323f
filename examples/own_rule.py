"""A rule of your own: Sanger's, which finds the leading principal components in order.

Buffers and a method called `learn` are all it takes to get freezing, checkpoints and `.to()`.
"""

import torch
from sklearn.datasets import load_digits
from torch import Tensor

import cortorch


class Sanger(cortorch.nn.PlasticModule):
    def __init__(self, in_features: int, out_features: int, rate: float = 0.3) -> None:
        super().__init__()
        self.rate = rate
        self.register_buffer("weight", 0.01 * torch.randn(out_features, in_features))

    def forward(self, x: Tensor) -> Tensor:
        y = x @ self.weight.clone().T  # a copy, so that learning does not disturb a backward pass
        self.learn(x, y)  # does nothing in eval() or when frozen
        return y

    def learn(self, pre: Tensor, post: Tensor) -> None:
        self.weight += self.rate * (post.T @ pre - (post.T @ post).tril() @ self.weight) / len(pre)


torch.manual_seed(0)
digits = torch.tensor(load_digits().data).float() / 16
digits -= digits.mean(0)
model = torch.nn.Sequential(Sanger(64, 8))
for _ in range(1500):
    model(digits)

cortorch.save(cortorch.freeze(model), "sanger.safetensors")
loaded = cortorch.load("sanger.safetensors").to(torch.float64).train()
loaded(digits.double())
unchanged = torch.equal(loaded[0].weight.float(), model[0].weight)
alignment = (model[0].weight * torch.linalg.svd(digits, full_matrices=False).Vh[:8]).sum(1).abs().min().item()
print(f"least |cosine| with the principal components: {alignment:.4f}; still frozen after loading: {unchanged}")
cortorch.plot.receptive_fields(model[0].weight.view(8, 1, 8, 8), "Principal components of digits").savefig(
    "own_rule.png"
)
