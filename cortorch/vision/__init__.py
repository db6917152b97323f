"""Image front ends: Gabor jets, facial landmarks and the layer-4 convolution."""

from cortorch.vision.alignment import LANDMARKS, align_face
from cortorch.vision.face_memory import FaceMemory, Recognition
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_landmarks
from cortorch.vision.layer4_conv import Layer4Conv2d

__all__ = ["LANDMARKS", "FaceMemory", "GaborJets", "Layer4Conv2d", "Recognition", "align_face", "find_landmarks"]
