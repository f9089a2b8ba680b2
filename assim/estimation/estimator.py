"""One cycle of the filter: run the ensemble through a window, then correct it with what was measured."""

from dataclasses import replace
from functools import partial
from typing import Final, NamedTuple

import numpy as np
from scipy import sparse

from assim.arrays import Bools, Floats, Ints, State, copy_on_cache_line, on_cache_line
from assim.calibration.learned import Calibration
from assim.calibration.usual import Usual
from assim.estimation.blend import Blend
from assim.estimation.dynamics import Dynamics, Fields
from assim.estimation.noise import Purpose, generator, white
from assim.estimation.traffic import Traffic
from assim.estimation.trust import Trust
from assim.estimation.vehicles import Vehicles
from assim.filters.choice import build_filter, require_fit
from assim.filters.problem import Cycle, Neighbourhoods, Observed, gaspari_cohn
from assim.memory import Remembers
from assim.model.measures import Measures
from assim.moments import moments
from assim.observations import Sensed, StationReadings
from assim.road.distances import around
from assim.road.interpolation import Interpolation
from schemas.settings import Settings

_FREE_SPEED_NOISE_KMH: Final = 3.0
_NEVER: Final = -(2**62)
_NO_CELLS: Final = np.empty(0, np.int64)
_RESEED_M: Final = 600.0


class Estimate(NamedTuple):
    traffic: Traffic
    innovation_kmh: Floats  # (stations,) measured minus expected; NaN without a measurement


class Estimator(Remembers):
    remembered = ("ensemble", "next_start_s", "trust", "blend", "method", "vehicles")

    def __init__(self, dynamics: Dynamics, calibration: Calibration, settings: Settings) -> None:
        require_fit(settings.filter, len(dynamics.row_cell))
        grid = self._grid = dynamics.grid
        self._dynamics, self._settings, self._seed = dynamics, settings.filter, settings.seed
        self._between = Interpolation(grid, ~calibration.stations.distrusted)
        source, cell, distance_m = around(grid, dynamics.middle, settings.filter.radius_m)
        taper = gaspari_cohn(distance_m, settings.filter.radius_m)
        kept = taper > 0.01
        self._near = Neighbourhoods.of(
            dynamics.stretch[dynamics.row_cell],
            sparse.csr_array((taper[kept], (source[kept], cell[kept])), (len(dynamics.middle), grid.size)),
        )
        self.ensemble = on_cache_line(len(dynamics.row_cell), settings.filter.members)
        self.ensemble[:] = 0
        self.next_start_s = _NEVER
        self.trust, self.blend = Trust(grid, calibration.stations), Blend(dynamics, calibration)
        self.method = build_filter(settings.filter)
        self.vehicles = Vehicles(dynamics, settings.probes, settings.filter.members)

    @property
    def state(self) -> Fields:
        return self._dynamics.fields(self.ensemble)

    def restore(self, state: State, /) -> None:
        super().restore(state)
        self.ensemble = copy_on_cache_line(self.ensemble)

    def step(self, sensed: Sensed, usual: Usual, measures: Measures, guessed: Ints = _NO_CELLS) -> Estimate:
        """After a gap in time, or if the numbers have broken down, the filter starts afresh."""
        state, readings, cells = self.state, sensed.trusted, self._grid.station_cell
        if sensed.start_s != self.next_start_s or not np.isfinite(self.ensemble.sum()):
            self._start(sensed, usual)
        self.next_start_s = sensed.start_s + self._grid.window_s
        random = generator(self._seed, sensed.start_s, Purpose.WINDOW)
        advance = partial(self._advance, sensed.start_s, usual, measures)
        cycle = Cycle(advance, partial(self._observe, sensed, None), self._near)
        self.method.predict(self.ensemble, cycle, random)
        innovation = self._correct(sensed, cycle, random)

        unheard = np.isnan(readings.speed_kmh)
        kriged = self.blend.krige(np.where(unheard, sensed.smoothed_kmh[cells], readings.speed_kmh))
        traffic = self.blend.publish(state, kriged, readings, sensed.probes, guessed)
        if (lost := self.trust.take_lost()).any():
            self._recover(
                lost, readings, np.where(np.isnan(kriged), traffic.speed_kmh, kriged), usual, random
            )
        return Estimate(traffic, innovation)

    def _advance(
        self,
        start_s: int,
        usual: Usual,
        measures: Measures,
        states: Floats,
        random: np.random.Generator | None,
    ) -> None:
        dynamics, state, seconds = self._dynamics, self._dynamics.fields(states), self._grid.window_s
        inflation = self._between(self.trust.inflation, 1.0).astype(np.float32)[:, None]
        dynamics.drift(state, seconds, usual, random)
        if random:
            dynamics.shake(state, seconds, inflation, random)
            dynamics.doubt_capacity(state, inflation, random)
        dynamics.bound(states)
        dynamics.run(state, usual, measures, start_s, seconds)
        if not random:
            return

        # Real speeds scatter about the diagram. Without this, the analysis bends densities to fit that.
        relative = moments(state.speed_kmh)[0][:, None] / dynamics.diagram.free_speed_kmh
        congested = np.clip((0.9 - relative) / 0.3, 0, 1)
        spread = _FREE_SPEED_NOISE_KMH + congested * (self._settings.speed_noise_kmh - _FREE_SPEED_NOISE_KMH)
        dynamics.cell_noise.add(state.speed_kmh, random, spread * inflation)

    def _correct(self, sensed: Sensed, cycle: Cycle, random: np.random.Generator) -> Floats:
        (prior, spread), value = self._at_stations(self.state), self.trust.values(sensed.trusted)
        variance = self.trust.variances(sensed.trusted, prior[1])
        cycle = replace(cycle, observe=partial(self._observe, sensed, variance))
        self.vehicles.correct(self.method, self.ensemble, cycle, sensed.tracks, sensed.start_s, random)
        self._dynamics.bound(self.ensemble)
        posterior = self._at_stations(self.state)[0]
        self.trust.learn(value, variance, prior, spread, posterior)
        return np.asarray(value[0] - prior[0])

    def _observe(self, sensed: Sensed, variance: Floats | None, states: Floats) -> Observed:
        """The stations' `variance` follows from the flows that `states` expect, unless it is given."""
        state, cells, probes = self._dynamics.fields(states), self._grid.station_cell, sensed.probes
        value = self.trust.values(sensed.trusted)
        if variance is None:
            variance = self.trust.variances(sensed.trusted, self._at_stations(state)[0, 1])
        made, used = ~np.isnan(value), np.delete(np.arange(len(probes.cell)), sensed.tracks.replaces)
        channel = np.concatenate([cells[made[0]], self._grid.size + cells[made[1]], probes.cell[used]])
        return Observed(
            value=np.concatenate([value[made], probes.speed_kmh[used]]),
            error=np.concatenate([np.sqrt(variance[made]), probes.error_kmh[used]]),
            predicted=self._dynamics.means(states)[channel],
            place=channel % self._grid.size,
            channel=channel,
        )

    def _at_stations(self, state: Fields) -> Floats:
        """(2, 2, stations): the means and then the variances, of speed and of flow."""
        found = [moments(field[self._grid.station_cell]) for field in (state.speed_kmh, state.flow_vph)]
        return np.array(found).swapaxes(0, 1)

    def _start(self, sensed: Sensed, usual: Usual) -> None:
        """Begin from the first window's measurements, and from the usual day where there are none."""
        dynamics, state = self._dynamics, self.state
        random = generator(self._seed, sensed.start_s, Purpose.START)
        self.ensemble[:], self.trust.inflation[:] = 0, 1
        self.blend.forget_recent()
        self.method.forget()
        dynamics.drift(state, np.inf, usual, random)
        load = self._load(sensed.trusted, usual)
        state.inflow[:] += np.log(load[dynamics.model.junctions.origins, None])
        speed = np.where(np.isnan(sensed.smoothed_kmh), usual.speed_kmh, sensed.smoothed_kmh)
        state.density_vpkm[:] = self._density(speed, load * usual.flow_vph)
        dynamics.shake(state, 120, 1.0, random)

    def _recover(
        self,
        lost: Bools,
        readings: StationReadings,
        speed_kmh: Floats,
        usual: Usual,
        random: np.random.Generator,
    ) -> None:
        """Where every member is in the wrong regime no covariance points the way, so the densities around the
        station are set anew from the measurements."""
        cells = np.unique(around(self._grid, self._grid.station_cell[lost], _RESEED_M).cell)
        density = self._density(speed_kmh, self._load(readings, usual) * usual.flow_vph)[cells]
        self.state.density_vpkm[cells] = density * (1 + 0.2 * white(random, 1, self.ensemble.shape[1]))
        self._dynamics.bound(self.ensemble)

    def _load(self, readings: StationReadings, usual: Usual) -> Floats:
        """(cells,) measured over usual flow."""
        ratio = (readings.flow_vph + 100) / (usual.flow_vph[self._grid.station_cell] + 100)
        return self._between(ratio, float(np.nanmedian(ratio)) if np.isfinite(ratio).any() else 1.0)

    def _density(self, speed_kmh: Floats, flow_vph: Floats) -> Floats:
        diagram, speed = self._dynamics.diagram, speed_kmh[:, None]
        free = np.minimum(flow_vph[:, None] / np.maximum(speed, 1), diagram.critical_density_vpkm)
        queued = speed < 0.85 * diagram.critical_ratio * diagram.free_speed_kmh
        return np.where(queued, diagram.queue_density_vpkm(speed), free)
