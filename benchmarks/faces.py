"""The face finder beside dlib's detector.

--photo is a photo of one face, which is set in a frame of 640 x 480. The default is Matplotlib's sample portrait.
"""

from __future__ import annotations

import dlib
import torch
from _measure import arguments, race, show
from matplotlib import cbook

from cortorch.data import read_image
from cortorch.vision import find_faces, find_landmarks

options = arguments(__doc__, photo=str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
torch.set_num_threads(1)
portrait = read_image(options.photo).expand(3, -1, -1)
scale = min(480 / portrait.shape[1], 640 / portrait.shape[2])
portrait = torch.nn.functional.interpolate(portrait[None], scale_factor=scale, mode="bilinear", antialias=True)[0]
photo = torch.full((3, 480, 640), 0.5)
photo[:, : portrait.shape[1], : portrait.shape[2]] = portrait
faceless = torch.nn.functional.interpolate(torch.rand(1, 3, 48, 64), (480, 640), mode="bicubic")[0].clamp(0, 1)
pixels, detector = (255 * photo).byte().permute(1, 2, 0).contiguous().numpy(), dlib.get_frontal_face_detector()
times = race(
    {
        "dlib": lambda: detector(pixels, 0),
        "find_landmarks": lambda: find_landmarks(photo),
        "find_landmarks, upside down": lambda: find_landmarks(photo.flip(1, 2)),
        "find_faces": lambda: find_faces(photo),
        "find_faces, with no face to find": lambda: find_faces(faceless),
    },
    9,
)
show("dlib's detector, with no upsampling and no landmarks", 1000 * times["dlib"], "ms")
for name in list(times)[1:]:
    show(f"  {name}, over that", times[name] / times["dlib"], "x")
