"""The tables that are made every five minutes."""

from typing import Final

import numpy as np
import polars as pl

from assim.arrays import Floats, member_mean
from assim.engine import Engine, Outlook
from assim.estimation.traffic import Traffic
from assim.forecasting.routes import QUEUED, delay_veh_h, find_queues, travel_times_s
from assim.forecasting.scores import METHODS
from assim.road.grid import RouteCells
from schemas.settings import FORECAST_STEP_S, FORECAST_STEPS
from streams.batch import Results
from streams.stages.tables import result_table

HORIZONS_MIN: Final = FORECAST_STEP_S // 60 * np.arange(1, FORECAST_STEPS + 1)
# Errors along a route partly cancel, so a driver does not meet the edge of every cell's band.
_BAND_SHARE_ALONG_ROUTE: Final = 0.6


def outlook_tables(engine: Engine, now: Traffic, outlook: Outlook) -> Results:
    return {
        "forecast": forecast_table(engine.now_s, outlook.forecast.traffic),
        "travel_times": _travel_times(engine, outlook),
        "queues": _queues(engine, np.vstack([now.speed_kmh, outlook.forecast.traffic.speed_kmh])),
        "scores": _scores(engine.now_s, outlook),
        "parameters": _parameters(engine),
    }


def forecast_table(now_s: int, ahead: Traffic) -> pl.DataFrame:
    cells = ahead.speed_kmh.shape[1]
    return result_table(
        "forecast",
        ahead.speed_kmh.size,
        issued=now_s,
        horizon_min=np.repeat(HORIZONS_MIN, cells),
        cell=np.tile(np.arange(cells, dtype=np.int32), FORECAST_STEPS),
        **ahead._asdict(),
    )


def _travel_times(engine: Engine, outlook: Outlook) -> pl.DataFrame:
    grid, ahead, free = engine.grid, outlook.forecast.traffic, engine.diagram.free_speed_kmh[:, 0]
    fast, slow = (
        ahead.speed_kmh + _BAND_SHARE_ALONG_ROUTE * (edge - ahead.speed_kmh)
        for edge in (ahead.speed_hi_kmh, ahead.speed_lo_kmh)
    )
    speeds = np.broadcast_arrays(ahead.speed_kmh, fast, slow, outlook.usual_kmh, free)
    coming = delay_veh_h(grid.length_m, ahead.speed_kmh, ahead.density_vpkm, free, FORECAST_STEP_S)
    delay = np.vstack([outlook.delay_veh_h, coming[:-1]])
    routes = grid.routes.values()
    middle, low, high, usual, least = np.vstack(
        [
            travel_times_s(grid.length_m[route.cells], np.dstack([one[:, route.cells] for one in speeds]))
            for route in routes
        ]
    ).T
    # Slow outcomes cost more time than fast ones save, so the mean is not the time at the mean speed.
    expected = 0.63 * middle + 0.185 * (low + high)
    return result_table(
        "travel_times",
        len(expected),
        issued=engine.now_s,
        horizon_min=np.tile(HORIZONS_MIN - HORIZONS_MIN[0], len(routes)),
        route=[name for name in grid.routes for _ in HORIZONS_MIN],
        travel_time_s=expected,
        travel_time_lo_s=np.minimum(low, expected),
        travel_time_hi_s=np.maximum(high, expected),
        usual_travel_time_s=usual,
        free_travel_time_s=least,
        delay_veh_h=np.concatenate([delay[:, route.cells].sum(axis=1) for route in routes]),
    )


def _queues(engine: Engine, speed_kmh: Floats) -> pl.DataFrame:
    queued = speed_kmh < QUEUED * engine.diagram.free_speed_kmh[:, 0]

    def along(route: RouteCells, step: int) -> list[tuple[int, float, float, float]]:
        found = find_queues(engine.grid.length_m[route.cells], queued[step, route.cells])
        km = route.position_km
        return [(number, km[one.head], km[one.tail], one.length_km) for number, one in enumerate(found)]

    rows = [
        (step * FORECAST_STEP_S // 60, name, *queue)
        for name, route in engine.grid.routes.items()
        for step in np.flatnonzero(queued[:, route.cells].any(axis=1)).tolist()
        for queue in along(route, step)
    ]
    names = ("horizon_min", "route", "queue", "head_km", "tail_km", "length_km")
    columns = {name: [row[index] for row in rows] for index, name in enumerate(names)}
    return result_table("queues", len(rows), issued=engine.now_s, **columns)


def _scores(now_s: int, outlook: Outlook) -> pl.DataFrame:
    scored = outlook.scored_stations > 0
    return result_table(
        "scores",
        len(METHODS) * int(scored.sum()),
        time=now_s,
        horizon_min=np.tile(HORIZONS_MIN[scored], len(METHODS)),
        method=[method for method in METHODS for _ in range(scored.sum())],
        rmse_kmh=outlook.rmse_kmh[:, scored],
        stations=np.tile(outlook.scored_stations[scored], len(METHODS)),
    )


def _parameters(engine: Engine) -> pl.DataFrame:
    state, stretch, usual = engine.estimator.state, engine.dynamics.stretch, engine.diagram
    return result_table(
        "parameters",
        engine.grid.size,
        time=engine.now_s,
        cell=np.arange(engine.grid.size),
        capacity_vph=usual.capacity_vph[:, 0] * np.exp(member_mean(state.capacity))[stretch],
        usual_capacity_vph=usual.capacity_vph,
        free_speed_kmh=usual.free_speed_kmh[:, 0] * np.exp(member_mean(state.free_speed))[stretch],
    )
