"""Everything that happens to a site when a window closes: estimate, alerts and, every five minutes, forecast."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Final, NamedTuple

import numpy as np

from assim.alerts.book import Alert, AlertBook
from assim.alerts.equipment import EquipmentWatch
from assim.alerts.incidents import IncidentWatch
from assim.alerts.unusual import USUAL_WITHIN_S, UnusualWatch
from assim.arrays import Floats, Ints
from assim.calibration.learned import Calibration
from assim.calibration.road import usual_diagram
from assim.calibration.usual import Usual, UsualDay
from assim.cleaning.holding import Holding
from assim.estimation.blockages import Blockages, unknown_durations_s
from assim.estimation.dynamics import Dynamics, Fields
from assim.estimation.estimator import Estimate, Estimator
from assim.estimation.noise import Purpose, generator
from assim.estimation.traffic import Traffic
from assim.forecasting.ensemble import Futures, run_ahead
from assim.forecasting.features import Situation
from assim.forecasting.forecaster import Forecast, Forecaster
from assim.forecasting.routes import delay_veh_h
from assim.forecasting.scores import Scorer, StationMeans
from assim.memory import Remembers
from assim.model.measures import Measure, Measures
from assim.observations import Sensed
from assim.road.distances import along
from assim.road.grid import Grid
from assim.road.interpolation import Interpolation
from schemas.operator import OperatorEvent
from schemas.results import AlertKind, Health
from schemas.settings import FORECAST_STEP_S, FORECAST_STEPS, Settings

_HORIZON_S: Final = FORECAST_STEPS * FORECAST_STEP_S
# How far an incident or a measure makes history a poor guide.
_UPSET_M: Final = 15_000.0
_INCIDENT_UPSET: Final = 0.6
_NOVEL_S: Final = 3 * 86400


class Outlook(NamedTuple):
    """What is made every whole five minutes."""

    forecast: Forecast
    usual_kmh: Floats  # (steps, cells)
    delay_veh_h: Floats  # (cells,) in the last five minutes
    station_kmh: Floats  # (stations,) measured in them
    rmse_kmh: Floats  # (methods, steps) of the forecasts that were made for them
    scored_stations: Ints  # (steps,)


class Step(NamedTuple):
    estimate: Estimate
    usual: Usual
    alerts: list[Alert]  # that changed
    outlook: Outlook | None


class Engine(Remembers):
    remembered = (
        "usual",
        "holding",
        "measures",
        "estimator",
        "forecaster",
        "station_means",
        "scorer",
        "sums",
        "blockages",
        "book",
        "equipment",
        "incidents",
        "unusual",
    )

    def __init__(
        self, grid: Grid, calibration: Calibration, settings: Settings, slot: Callable[[int], int]
    ) -> None:
        """`slot` gives the slot of the usual day for a Unix time."""
        self.grid, self._settings, self._slot = grid, settings, slot
        self.diagram = usual_diagram(grid, calibration, settings.model)
        self.dynamics = Dynamics(grid, self.diagram, settings.filter)
        self.usual = UsualDay(grid, calibration, self.diagram, self.dynamics.model.junctions)
        self.measures = Measures(self.dynamics.model, self.diagram, settings.model)
        self.holding = Holding(len(grid.station_cell), grid.window_s)
        self.estimator = Estimator(self.dynamics, calibration, settings)
        self.forecaster = Forecaster(self.dynamics, calibration, self.estimator.blend.at_station)
        self.station_means, self.scorer = StationMeans(len(grid.station_cell)), Scorer(len(grid.station_cell))
        self.sums = np.zeros((4, grid.size))  # since the last forecast: speed, flow, delay, windows
        self.blockages = Blockages(self.dynamics.stretch)
        self.book, self.equipment = AlertBook(), EquipmentWatch(grid)
        measured = ~np.isnan(Interpolation(grid)(calibration.stations.capacity_vph, np.nan))
        self.incidents = IncidentWatch(
            grid, self.diagram, measured, calibration.stations.count_error, settings.alerts
        )
        self.unusual = UnusualWatch(grid, self.diagram.free_speed_kmh[:, 0], settings.alerts)

    @property
    def now_s(self) -> int:
        """The end of the last window."""
        return self.estimator.next_start_s

    def step(self, sensed: Sensed, events: Iterable[OperatorEvent] = ()) -> Step:
        if sensed.start_s != self.now_s:
            self._forget_recent()
        for event in events:
            self.measures.announce(event)
        self.measures.expire(sensed.start_s)
        usual = self.usual.at(self._slot(sensed.start_s))
        working = sensed.health == Health.OK
        sensed = replace(sensed, trusted=self.holding.fill(sensed.trusted, working))
        estimate = self.estimator.step(sensed, usual, self.measures, self.blockages.gaps)
        traffic = estimate.traffic

        self.equipment.check(self.book, self.now_s, sensed)
        found = self.incidents.check(
            self.book,
            self.now_s,
            traffic,
            sensed.trusted,
            working,
            self.estimator.blend.is_probed,
            usual,
            self.measures,
        )
        self.blockages.take_in(found, self.estimator.state.capacity)
        self.station_means.add(sensed.trusted)
        free_kmh = self.diagram.free_speed_kmh[:, 0]
        delay = delay_veh_h(
            self.grid.length_m, traffic.speed_kmh, traffic.density_vpkm, free_kmh, self.grid.window_s
        )
        self.sums[:3] += traffic.speed_kmh, traffic.flow_vph, delay
        self.sums[3] += 1
        outlook = self._look_ahead(traffic) if self.now_s % FORECAST_STEP_S == 0 else None
        return Step(estimate, usual, self.book.drain(), outlook)

    def usual_ahead(self, steps: range = range(FORECAST_STEPS)) -> list[Usual]:
        return [self.usual.at(self._slot(self.now_s + step * FORECAST_STEP_S)) for step in steps]

    def futures(
        self, members: int, measures: Measures | None = None, incident_s: float | None = None
    ) -> Iterator[Fields]:
        """The ensemble run ahead, with the same noise whatever the measures. Nothing changes."""
        ensemble = self.estimator.ensemble[:, :members]
        members = ensemble.shape[1]
        lasting_s = unknown_durations_s(members) if incident_s is None else np.full(members, incident_s)
        random = generator(self._settings.seed, self.now_s, Purpose.FORECAST)
        usual, measures = self.usual_ahead(), measures or self.measures
        return run_ahead(
            self.dynamics, ensemble, self.now_s, usual, measures, self.blockages, lasting_s, random
        )

    def _forget_recent(self) -> None:
        for alert in self.book.of_kind(AlertKind.INCIDENT, AlertKind.UNUSUAL_CONGESTION):
            self.book.clear(self.now_s, alert)
        for part in (self.holding, self.scorer, self.forecaster.features, self.incidents, self.unusual):
            part.forget_recent()
        self.station_means.drain()
        self.sums[:] = 0

    def _look_ahead(self, traffic: Traffic) -> Outlook:
        sums, self.sums = self.sums, np.zeros_like(self.sums)
        recent = sums[:2] / sums[3]
        station_kmh, station_vph = self.station_means.drain()
        usual = self.usual_ahead(range(-1, FORECAST_STEPS))
        cells, at_station = self.grid.station_cell, self.estimator.blend.at_station
        usual_kmh, usual_vph = np.array([(one.speed_kmh, one.flow_vph) for one in usual]).swapaxes(0, 1)
        rmse, scored = self.scorer.score(self.now_s, station_kmh, usual_kmh[0, cells])
        latest_kmh, recent_kmh = traffic.speed_kmh / at_station, recent[0] / at_station
        now = Situation(latest_kmh, recent_kmh, recent[1], station_kmh, usual_kmh, usual_vph)
        futures = Futures.of(self.futures(self._settings.filter.forecast_members))
        forecast = self.forecaster.issue(now, futures, self._upset(), self.scorer.band_scale)
        speeds = np.array([values[:, cells] for values in forecast.traffic[:3]]) / at_station[cells]
        self.scorer.issue(self.now_s, speeds, station_kmh)

        self._check_unusual(recent[0])
        # A day with an incident or a closure must not become the usual one.
        ordinary = np.where(self.unusual.explained_until_s[cells] < self.now_s, 1, np.nan)
        self.usual.learn(
            self._slot(self.now_s - FORECAST_STEP_S), station_kmh * ordinary, station_vph * ordinary
        )
        return Outlook(forecast, usual_kmh[1:], sums[2], station_kmh, rmse, scored)

    def _new_measures(self, start_s: int, seconds: int) -> list[Measure]:
        """Roadworks that have stood for days are part of the usual day."""
        in_force = self.measures.during(start_s, seconds)
        return [
            one for one in in_force if len(one.cells) and one.event.start.timestamp() > start_s - _NOVEL_S
        ]

    def _upset(self) -> Floats:
        """(cells,) how far the model overrules history, near an incident or a measure."""
        upset = np.zeros(self.grid.size)
        planned = [measure.cells for measure in self._new_measures(self.now_s, _HORIZON_S)]
        for causes, share in ((self.blockages.cells, _INCIDENT_UPSET), *((cells, 1.0) for cells in planned)):
            if len(causes):
                _, near, distance_m = along(self.grid, causes[:: max(1, len(causes) // 50)], _UPSET_M)
                np.maximum.at(upset, near, share * np.minimum(3 - 3 * np.abs(distance_m) / _UPSET_M, 1))
        return upset

    def _check_unusual(self, speed_kmh: Floats) -> None:
        in_force = self._new_measures(self.now_s - FORECAST_STEP_S, FORECAST_STEP_S)
        causes = np.concatenate(
            [self.blockages.cells, *(one.cells[[0, -1]] for one in in_force if one.event.kind == "closure")]
        )
        if len(causes):
            self.unusual.explain(self.now_s, causes)
        times = range(self.now_s - USUAL_WITHIN_S, self.now_s + USUAL_WITHIN_S, FORECAST_STEP_S)
        low_kmh = self.usual.lowest_kmh([self._slot(time_s) for time_s in times])
        self.unusual.check(self.book, self.now_s, speed_kmh, low_kmh, self.estimator.blend.is_seen)
