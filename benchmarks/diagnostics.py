"""Processor seconds for R-hat and bulk ESS at the size of a fit: ours, and BlackJAX's.

python -m benchmarks.diagnostics
"""

import time

import jax
import numpy as np
from blackjax import diagnostics

from gbe_jax.mcmc.diagnostics import rhat_and_ess


def main() -> None:
    draws = np.random.default_rng(0).normal(size=(4, 1000, 1500))
    theirs = jax.jit(lambda draws: (diagnostics.rhat(draws), diagnostics.ess_bulk(draws)))
    for name, function in [("gbe-jax", rhat_and_ess), ("BlackJAX, with compilation", theirs)]:
        began = time.process_time()
        with jax.enable_x64(True):
            rhats, _ = jax.device_get(function(draws))
        print(f"{name}: {time.process_time() - began:.1f} s, largest R-hat {rhats.max():.6f}")


if __name__ == "__main__":
    main()
