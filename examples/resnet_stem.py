"""Layer 4 as the stem of a torchvision ResNet. The stem learns by its own rules while the optimiser trains the rest."""

import torch
from torch.utils.data import DataLoader, TensorDataset
from torchvision.models.resnet import BasicBlock, ResNet

import cortorch
from cortorch.vision import Layer4Conv2d

torch.manual_seed(0)
digits = cortorch.data.load_images()
loader = DataLoader(TensorDataset(digits.train_images, digits.train_labels), batch_size=64, shuffle=True)

model = ResNet(BasicBlock, [1, 1, 1, 1], num_classes=10)
model.conv1 = Layer4Conv2d(1, 64, 5, padding=2)
optimiser = torch.optim.Adam(model.parameters(), 1e-3)  # the stem has no parameters for it to touch

for epoch in range(4):
    if epoch == 3:
        cortorch.freeze(model)  # the last epoch is on a stem that holds still
    for images, labels in loader:
        optimiser.zero_grad()
        torch.nn.functional.cross_entropy(model(images), labels).backward()
        optimiser.step()

accuracy = float((model.eval()(digits.test_images).argmax(1) == digits.test_labels).float().mean())
print(f"test accuracy: {accuracy:.1%}")
cortorch.plot.receptive_fields(model.conv1.fields(), "The stem's fields").savefig("resnet_stem.png")
