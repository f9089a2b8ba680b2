"""The assimilation stage: a closed window in, result tables out."""

from typing import Final

import numpy as np
import polars as pl

from assim.alerts.book import Alert
from assim.arrays import State, member_mean
from assim.engine import Engine
from assim.estimation.noise import Purpose, generator
from assim.estimation.traffic import Z_90, Traffic, consistent
from assim.moments import moments
from schemas.results import Health
from streams.batch import Results
from streams.operator import operator_events
from streams.site import Site
from streams.stages.outlook import outlook_tables
from streams.stages.tables import result_table
from streams.stages.windows import Window

_HEALTH_NAMES: Final = pl.Series([health.name.lower() for health in Health])


class Assimilator:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.engine = Engine(site.grid, site.calibration, site.settings, site.calendar.slot)
        self._stations = pl.Series(site.grid.station_names, dtype=pl.String)
        self._cells = pl.Series(np.arange(site.grid.size), dtype=pl.Int32)

    def process(self, window: Window, /) -> Results:
        step = self.engine.step(window, operator_events(window.events))
        results = {
            "state": self._state_table(window.start_s, step.estimate.traffic, step.usual.speed_kmh),
            "measurements": result_table(
                "measurements",
                len(self._stations),
                time=window.start_s,
                station=self._stations,
                innovation_kmh=np.where(
                    np.isnan(window.trusted.speed_kmh), np.nan, step.estimate.innovation_kmh
                ),
                health=_HEALTH_NAMES[window.health],
                **vars(window.measured),
            ),
            "events": window.events,
            "rejected": window.rejected,
        }
        if step.outlook:
            results |= outlook_tables(self.engine, step.estimate.traffic, step.outlook)
        if step.alerts:
            results["alerts"] = _alert_table(step.alerts)
        return {name: table for name, table in results.items() if len(table)}

    def project(self, seconds: float) -> pl.DataFrame:
        """The state table for the window `seconds` after the last one, from the model alone. Changes nothing."""
        engine, window_s = self.engine, self.site.settings.window_s
        dynamics, ensemble = engine.dynamics, engine.estimator.ensemble.copy()
        state, random = (
            dynamics.fields(ensemble),
            generator(self.site.settings.seed, engine.now_s, Purpose.FORECAST),
        )
        for start_s in range(
            engine.now_s, engine.now_s + max(1, round(seconds / window_s)) * window_s, window_s
        ):
            usual = engine.usual.at(self.site.calendar.slot(start_s))
            dynamics.drift(state, window_s, usual, random)
            dynamics.shake(state, window_s, 1.0, random)
            dynamics.bound(ensemble)
            dynamics.run(state, usual, engine.measures, start_s, window_s)
        speed, variance = moments(state.speed_kmh)
        margin = Z_90 * np.sqrt(variance)
        traffic = consistent(
            engine.diagram, speed, (speed - margin, speed + margin), member_mean(state.flow_vph)
        )
        return self._state_table(start_s, traffic, usual.speed_kmh)

    def snapshot(self) -> State:
        return self.engine.snapshot()

    def restore(self, state: State, /) -> None:
        self.engine.restore(state)

    def _state_table(self, start_s: int, traffic: Traffic, usual_kmh: object) -> pl.DataFrame:
        columns = {"time": start_s, "cell": self._cells, "usual_speed_kmh": usual_kmh, **traffic._asdict()}
        return result_table("state", len(self._cells), **columns)


def _alert_table(alerts: list[Alert]) -> pl.DataFrame:
    rows = [
        {"id": alert.id, "raised": alert.raised_s, "updated": alert.updated_s, "cleared": alert.cleared_s}
        | vars(alert.finding)
        | {"kind": alert.finding.kind.value}
        for alert in alerts
    ]
    return result_table("alerts", len(rows), **{name: [row[name] for row in rows] for name in rows[0]})
