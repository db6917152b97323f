"""A frozen Layer4Conv2d as ordinary torch operations."""

from __future__ import annotations

from typing import Any, Protocol

import torch
from torch import Tensor, nn

from cortorch._compat.rate_parts import LinearProbe
from cortorch._util import checks as check
from cortorch._util import transforms
from cortorch._util.precision import exact_convolutions, full_precision
from cortorch.circuits.macrocolumn import has_the_thesis_neuron
from cortorch.engine.macrocolumn import forces
from cortorch.functional.layer4 import Conductances, two_compartment_response
from cortorch.functional.time import to_steps
from cortorch.nn import HebbianSynapse
from cortorch.nn.base import BaseModule

_CHUNK = 2**18  # outputs at a time on the CPU, so that the passes over them stay in the cache


class Fusable(Protocol):
    """What is read of a Layer4Conv2d."""

    column: Any
    whitening: Any
    in_channels: int
    out_channels: int
    kernel_size: tuple[int, int]
    stride: tuple[int, int]
    dilation: tuple[int, int]
    padding_mode: Any
    contrast_floor: float

    def _sides(self) -> list[int]: ...


def _afferents(layer: Fusable) -> tuple[Tensor, Tensor]:
    """The drive as a matrix (neurons, pixels) and an offset, from a patch at unit contrast."""
    afferent, whitening = layer.column.afferent, layer.whitening
    if type(afferent) is HebbianSynapse:
        weight, offset = afferent.strength * afferent.weight, torch.zeros_like(layer.column.gain.gain)
    elif found := LinearProbe(whitening.size, whitening.weight)(layer.column._afferent):
        weight, offset = found[0].T, found[1]
    else:
        raise check.fail(layer, f"it cannot be fused, because its {type(afferent).__name__} is not linear.")
    weight = weight @ whitening.weight
    offset = offset - weight @ whitening.mean
    if whitening.size > 1:  # a filter that sums to 0 takes the patch's mean away by itself
        weight = weight - weight.mean(1, keepdim=True)
    return layer.column.gain.gain[:, None] * weight, layer.column.gain.gain * offset


def _lateral(layer: Fusable) -> Tensor:
    """The inhibition of the distal and the proximal compartment, (2, neurons, neurons)."""
    column, size = layer.column, layer.out_channels
    if not has_the_thesis_neuron(column) or column.excitation is not None:
        need = "the equations of a TwoCompartmentNeuron, and without lateral excitation"
        raise check.fail(layer, f"it can be fused only with {need}.")
    lateral = layer.whitening.weight.new_zeros(2, size, size)
    for part, site in column._inhibitions():
        if (found := column._matrix(part)) is None:
            raise check.fail(layer, f"it cannot be fused, because its {type(part).__name__} is not a matrix.")
        lateral[site - 1].add_(found[0], alpha=found[1])
    return lateral


def _convolution(weight: Tensor, **geometry: object) -> nn.Conv2d:
    """Made on no device, so that it draws no random numbers."""
    conv = nn.Conv2d(weight.shape[1], len(weight), weight.shape[2:], bias=False, device="meta", **geometry)  # type: ignore[arg-type]
    conv.weight = nn.Parameter(weight.contiguous())
    return conv


def _by_channel(values: Tensor) -> Tensor:
    return values[:, None, None].clone()


class FusedLayer4Conv2d(BaseModule):
    r"""What :meth:`Layer4Conv2d.fuse` returns: a convolution, a division by each patch's contrast, and a nonlinearity.

    Each neuron meets the inhibition that it meets on average. Its rate is then a function of its own drive,
    :math:`g^n / (g^n + (1 + b\,g)^n)`, where :math:`b` is its `saturation`. With `exact`, it settles step by step.

    Attributes:
        conv: the whitening, the afferents and the gains, in one filter for each neuron.
        bias, saturation: (out_channels, 1, 1)
        lateral: with `exact`, a 1×1 convolution from the rates to both inhibitions.
    """

    negative_slope: Tensor  #: -1 for a neuron that answers to either sign, and otherwise 0

    @torch.no_grad()
    def __init__(self, layer: Fusable, exact: bool = False) -> None:
        super().__init__()
        column, neuron = layer.column, layer.column.neuron
        self.in_channels, self.out_channels = layer.in_channels, layer.out_channels
        self.kernel_size, self.stride, self.dilation = layer.kernel_size, layer.stride, layer.dilation
        self.sides, self.padding_mode = layer._sides(), layer.padding_mode
        self.contrast_floor = layer.contrast_floor
        with full_precision():
            lateral, (weight, bias) = _lateral(layer), _afferents(layer)
        self.exponent, self.leak = neuron.exponent, neuron.dt / neuron.tau
        self.coupling, self.half_activation = neuron.coupling, neuron.half_activation
        self.forces = list(
            forces(to_steps(column.duration, neuron.dt), max(to_steps(column.ramp, neuron.dt), 1), self.leak)
        )
        self.lateral = _convolution(lateral.flatten(0, 1)[..., None, None]) if exact else None
        if not exact:
            distal, proximal = column.gain.target * lateral.sum(2)
            load, sharpness = proximal + (self.coupling + 1), self.coupling / self.half_activation
            scale = self.forces[-1] * sharpness / ((distal + 1) * load + self.coupling * (proximal + 1))
            weight, bias = scale[:, None] * weight, scale * bias
            self.saturation = nn.Parameter(_by_channel(load / sharpness))
        filters = weight.view(self.out_channels, self.in_channels, *self.kernel_size)
        self.conv = _convolution(filters, stride=self.stride, dilation=self.dilation)
        self.bias = nn.Parameter(_by_channel(bias))
        self.register_buffer("negative_slope", -column.both_signs)

    def _over_patches(self, values: Tensor) -> Tensor:
        """The mean of each patch of a single channel."""
        if self.dilation == (1, 1):
            return nn.functional.avg_pool2d(values, self.kernel_size, self.stride)
        even = values.new_full((1, 1, *self.kernel_size), 1 / (self.kernel_size[0] * self.kernel_size[1]))
        return nn.functional.conv2d(values, even, stride=self.stride, dilation=self.dilation)

    def _inverse_contrast(self, images: Tensor) -> Tensor:
        with full_precision():
            images = images.to(torch.promote_types(images.dtype, torch.float32))
            mean = self._over_patches(images.mean(1, keepdim=True))
            if self.in_channels * self.kernel_size[0] * self.kernel_size[1] == 1:  # a lone pixel has no contrast
                return torch.ones_like(mean)
            variance = self._over_patches((images * images).mean(1, keepdim=True)) - mean * mean
            return (variance.clamp(min=0) + self.contrast_floor**2).rsqrt()

    def _settle(self, drive: Tensor, lateral: nn.Conv2d) -> Tensor:
        """The conductances are linear in the rates, so one filtered rate for each neuron is all the state."""
        trace, inhibition = torch.zeros_like(drive), [torch.zeros_like(drive)] * 2
        for step, force in enumerate(self.forces):
            if step:
                inhibition = lateral(trace).chunk(2, 1)
            g = Conductances(force * drive, *inhibition)
            rate = two_compartment_response(g, self.coupling, self.half_activation, self.exponent).rate
            trace = trace + self.leak * (rate - trace)
        return rate

    def _rates(self, filtered: Tensor, inverse_contrast: Tensor, out: Tensor | None = None) -> Tensor:
        drive = torch.addcmul(self.bias.to(filtered.dtype), filtered, inverse_contrast.to(filtered.dtype))
        drive = nn.functional.prelu(drive, self.negative_slope.to(drive.dtype))
        if self.lateral is not None:
            return self._settle(drive, self.lateral)
        load = torch.addcmul(drive.new_ones(()), drive, self.saturation.to(drive.dtype))
        if self.exponent != 2:
            return torch.div(drive**self.exponent, drive**self.exponent + load**self.exponent, out=out)
        power = drive * drive
        return torch.div(power, torch.addcmul(power, load, load), out=out)

    def _can_work_in_place(self, filtered: Tensor) -> bool:
        watched = torch.compiler.is_compiling() or transforms.active_transform() or type(filtered) is not Tensor
        return not (watched or torch.is_grad_enabled()) and filtered.is_cpu and self.lateral is None

    def forward(self, images: Tensor) -> Tensor:
        if isinstance(images, Tensor) and images.ndim == 3:
            return self(images[None])[0]
        if isinstance(images, Tensor) and not torch.jit.is_tracing():
            check.shape(self, "input", images, ("batch", self.in_channels, "height", "width"))
        if any(self.sides):
            images = nn.functional.pad(
                images, self.sides, "constant" if self.padding_mode == "zeros" else self.padding_mode
            )
        with exact_convolutions():  # what TF32 rounds away is much of a faint patch's contrast
            filtered, inverse_contrast = self.conv(images), self._inverse_contrast(images)
            if not self._can_work_in_place(filtered):
                return self._rates(filtered, inverse_contrast)
        size = max(_CHUNK // max(filtered.shape[1:].numel(), 1), 1)
        for piece, contrast in zip(filtered.split(size), inverse_contrast.split(size), strict=True):
            self._rates(piece, contrast, out=piece)
        return filtered

    def extra_repr(self) -> str:
        return f"padding={self.sides}, padding_mode={self.padding_mode!r}, exact={self.lateral is not None}"
