"""The indices the plain way, on whole float64 masked arrays. It shares nothing with the product."""

import numpy as np

FILL = -19999
BANDS = {
    "L30": ("B02", "B03", "B04", "B05", "B06", "B07"),
    "S30": ("B02", "B03", "B04", "B8A", "B11", "B12"),
}


def indices(bands, fmask):
    """Yields each index's name and pixels, one at a time."""
    hidden = fmask & 0b1110 != 0
    for band in bands:
        hidden = hidden | (band <= 0)
    b, g, r, n, s1, s2 = (np.ma.masked_array(band, hidden) / 10000 for band in bands)
    formulas = {
        "EVI": lambda: 2.5 * (n - r) / (n + 6 * r - 7.5 * b + 1),
        "MSAVI": lambda: (2 * n + 1 - np.ma.sqrt((2 * n + 1) ** 2 - 8 * (n - r))) / 2,
        "NBR": lambda: (n - s2) / (n + s2),
        "NBR2": lambda: (s1 - s2) / (s1 + s2),
        "NDMI": lambda: (n - s1) / (n + s1),
        "NDVI": lambda: (n - r) / (n + r),
        "NDWI": lambda: (g - n) / (g + n),
        "SAVI": lambda: 1.5 * (n - r) / (n + r + 0.5),
        "TVI": lambda: (120 * (n - g) - 200 * (r - g)) / 2,
    }
    for name, formula in formulas.items():
        scaled = formula() / (0.01 if name == "TVI" else 0.0001)
        yield name, np.ma.round(np.ma.clip(scaled, -32768, 32767)).filled(FILL).astype(np.int16)
