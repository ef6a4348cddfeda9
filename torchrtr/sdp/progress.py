"""The line that shows how a solve is going."""

from tqdm.auto import tqdm

from .certificate import Slack


class Progress:
    """Shows values times `unit`, which makes them the user's."""

    def __init__(self, unit: float) -> None:
        self._unit, self._bar = unit, tqdm(bar_format="{elapsed}  {desc}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def show(self, slack: Slack, gap: float) -> None:
        value, slope, rank = (
            self._unit * slack.value,
            abs(self._unit) * slack.grad_norm,
            slack.y.shape[1],
        )
        text = f"value {value:.10g}, gap about {gap:.0e} (rank {rank}, grad_norm {slope:.0e})"
        self._bar.set_description_str(text, refresh=False)
        self._bar.update()
