"""Stimulus generators, and readers of users' files."""

from cortorch.data.faces import Photo, generate_faces, list_photos
from cortorch.data.images import ImageSet, load_images
from cortorch.data.overlaps import read_overlaps
from cortorch.data.photos import read_image
from cortorch.data.recording import Recording, Trials
from cortorch.data.recordings import read_recording
from cortorch.data.skin import Skin
from cortorch.data.spike_trains import latency_code, poisson_spikes, rate_code, ring_inputs, synchronous_volleys

__all__ = [
    "ImageSet",
    "Photo",
    "Recording",
    "Skin",
    "Trials",
    "generate_faces",
    "latency_code",
    "list_photos",
    "load_images",
    "poisson_spikes",
    "rate_code",
    "read_image",
    "read_overlaps",
    "read_recording",
    "ring_inputs",
    "synchronous_volleys",
]
