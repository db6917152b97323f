"""Image front ends: Gabor jets, facial landmarks and the layer-4 convolution."""

from cortorch.vision.alignment import LANDMARKS, align_face
from cortorch.vision.face_album import FaceAlbum
from cortorch.vision.face_memory import FaceMemory, Recognition, Sighting
from cortorch.vision.gabor import GaborJets
from cortorch.vision.landmarks import find_faces, find_landmarks
from cortorch.vision.layer4_conv import Layer4Conv2d
from cortorch.vision.layer4_stack import Layer4Stack
from cortorch.vision.pretrained import Layer4Weights
from cortorch.vision.stem import replace_stem

__all__ = [
    "LANDMARKS",
    "FaceAlbum",
    "FaceMemory",
    "GaborJets",
    "Layer4Conv2d",
    "Layer4Stack",
    "Layer4Weights",
    "Recognition",
    "Sighting",
    "align_face",
    "find_faces",
    "find_landmarks",
    "replace_stem",
]
