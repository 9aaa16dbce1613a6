"""The progress bar. It is the library's only host callback, and exists only when asked for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcara.core.batching import any_in_batch, max_in_batch


class Bar:
    """A tqdm bar for one compiled loop. It shows the batch's greatest step count and gap."""

    def __init__(self, max_steps: int) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError:
            raise ImportError(
                "`progress=True` needs tqdm: pip install 'jaxcara[progress]'"
            ) from None
        self._open = lambda: tqdm(total=max_steps, unit="step")
        self._bar: Any = None

    def update(self, steps: Array, gap: Array, running: Array) -> None:
        """Shows every step at first and every 32nd later on, since a callback is slow."""
        steps = max_in_batch(steps)
        due = any_in_batch(running) & ((steps < 64) | (steps % 32 == 0))
        worst = max_in_batch(jnp.nan_to_num(gap))
        # Ordered callbacks would rule out several devices.
        lax.cond(due, lambda: jax.debug.callback(self._show, steps, worst), lambda: None)

    def close(self, steps: Array, gap: Array) -> None:
        jax.debug.callback(self._close, max_in_batch(steps), max_in_batch(jnp.nan_to_num(gap)))

    def _show(self, steps: np.ndarray, gap: np.ndarray) -> None:
        if self._bar is None:
            self._bar = self._open()
        self._bar.set_postfix(gap=f"{float(gap):.2e}", refresh=False)
        self._bar.update(max(int(steps) - self._bar.n, 0))

    def _close(self, steps: np.ndarray, gap: np.ndarray) -> None:
        self._show(steps, gap)
        self._bar.close()
        self._bar = None
