"""The runner that needs no server: it calls the stages in turn."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

from streams.batch import Batch, Results, known_at_ms
from streams.screening import validated
from streams.site import Site
from streams.stages.assimilation import Assimilator
from streams.stages.buffer import MEASURED_KINDS
from streams.stages.validate import Validator
from streams.stages.windows import Window, Windower


def ticked(batches: Iterable[Batch], site: Site) -> Iterator[Batch]:
    """Give batches that are in order of time a clock: their newest measurement. The last tick closes all."""
    window_ms, newest_ms = site.settings.window_s * 1000, None
    for batch in batches:
        tables = {kind: rows for kind in MEASURED_KINDS if len(rows := batch.table(kind))}
        ends = [rows.select(known_at_ms(kind).max()).item() for kind, rows in tables.items()]
        newest_ms = max((end for end in (newest_ms, *ends) if end is not None), default=None)
        # More rows of the same moment may follow, so the clock stays just short of it.
        yield replace(batch, clock_ms=None if newest_ms is None else newest_ms - 1)
    if newest_ms is not None:
        yield Batch(clock_ms=-(-newest_ms // window_ms) * window_ms + site.settings.lateness_s * 1000)


class Pipeline:
    """All stages of one site."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self.validate = Validator(site)
        self.windower = Windower(site)

    @cached_property
    def assimilator(self) -> Assimilator:
        return Assimilator(self.site)

    def windows(self, batches: Iterable[Batch]) -> Iterator[Window]:
        """From raw batches in order of time, without ticks."""
        for batch in ticked(validated(batches, self.validate), self.site):
            yield from self.windower.process(batch)

    def run(self, batches: Iterable[Batch]) -> Iterator[Results]:
        """The results of each window, and last whatever was set aside after the last window."""
        yield from map(self.assimilator.process, self.windows(batches))
        yield self.leftovers()

    def leftovers(self) -> Results:
        return {"rejected": self.windower.buffer.drain_rejected()}
