from torch import Tensor


def luminance(images: Tensor) -> Tensor:
    """(..., height, width) from red, green and blue (..., 3, height, width), by the weights of ITU-R BT.601."""
    red, green, blue = images.unbind(-3)
    return 0.299 * red + 0.587 * green + 0.114 * blue
