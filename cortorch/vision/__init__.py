"""Image front ends: Gabor jets, facial landmarks and the layer-4 convolution."""

from cortorch.vision.alignment import LANDMARKS, align_face
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_landmarks

__all__ = ["GaborJets", "LANDMARKS", "align_face", "find_landmarks"]
