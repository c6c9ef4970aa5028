"""Scans whose limits are a known function of their points, made without any fit."""

import numpy as np
from scipy import stats

from jaxlimits.batch.grid import ScanResult

BANDS = np.array([0.5, 0.7, 1.0, 1.4, 2.0])


def scan_of(limit, points, labels=("m1", "m2"), expected=None):
    """`limit` is the observed limit, and unless `expected` is given the median too."""

    def record(values):
        observed, bands = float(limit(*values)), (expected or limit)(*values) * BANDS
        limits = [None if np.isinf(value) else value for value in (observed, *bands.tolist())]
        cls = (2 * stats.norm.sf(1.959964 / np.array([observed, *bands]))).tolist()
        return {
            "release": None,
            "warnings": [],
            "name": "_".join(f"{value:g}" for value in values),
            "values": [float(value) for value in values],
            "labels": list(labels[: len(values)]),
            "limit": {
                "observed": limits[0],
                "expected": limits[1:],
                "empty": False,
                "method": "CLs",
                "parameter": "mu",
                "warnings": [],
            },
            "hypotest": {"cls": cls[0], "expected": cls[1:], "warnings": []},
            "error": None,
            "inputs": None,
            "settings": {
                "cl": 0.95,
                "mu": 1.0,
                "method": {"name": "CLs"},
                "calculator": {"name": "Asymptotic"},
            },
        }

    return ScanResult([record(np.atleast_1d(values)) for values in points])


def falling(m1, m2=0.0):
    """A limit of 1 at m1 + m2 = 640."""
    return np.exp((m1 + m2 - 640) / 200)


LINE = range(200, 1001, 100)
TRIANGLE = [(m1, m2) for m1 in LINE for m2 in range(0, 501, 50) if m1 - m2 >= 150]
