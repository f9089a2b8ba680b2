"""What a plan would do over the next hour, member by member."""

from collections.abc import Iterable, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from assim.arrays import Floats, member_mean, member_quantiles
from assim.compiled import for_each
from assim.engine import Engine
from assim.estimation.dynamics import Fields
from assim.estimation.traffic import Traffic, consistent
from assim.forecasting.routes import QUEUED, travel_times_s
from assim.model.measures import Measures
from assim.road.grid import RouteCells
from schemas.operator import OperatorEvent
from schemas.settings import FORECAST_STEP_S, FORECAST_STEPS


class Outcome(NamedTuple):
    """Arrays of (steps, members). A member meets the same luck under every plan, so differences are fair."""

    traffic: Traffic
    delay_veh_h: Floats  # on the whole network, and waiting to enter it
    travel_time_s: Floats
    queue_km: Floats


class Plan(NamedTuple):
    events: Sequence[OperatorEvent]
    incident_s: float | None = None  # how much longer the open incidents last, if known


def try_plans(engine: Engine, plans: Sequence[Plan], route: RouteCells, members: int) -> list[Outcome]:
    """The engine is left as it was."""
    runs = [engine.futures(members, _measures(engine, plan.events), plan.incident_s) for plan in plans]
    return for_each(partial(_outcome, engine, route), runs, engine.estimator.ensemble.size * FORECAST_STEPS)


def _measures(engine: Engine, events: Iterable[OperatorEvent]) -> Measures:
    measures = copy(engine.measures)
    measures.by_id = dict(measures.by_id)
    for event in events:
        measures.announce(event)
    return measures


def _outcome(engine: Engine, route: RouteCells, states: Iterable[Fields]) -> Outcome:
    grid, free, now = engine.grid, engine.diagram.free_speed_kmh, engine.estimator.state
    density, waiting = now.density_vpkm, now.waiting
    by_cell, delayed, along_route = [], [], []
    for state in states:
        speed, members = state.speed_kmh, slice(state.speed_kmh.shape[1])
        by_cell.append(
            (member_mean(speed), *member_quantiles(speed, 0.05, 0.95), member_mean(state.flow_vph))
        )
        along_route.append(speed[route.cells])
        # Time spent beyond what the same distance takes at free speed, by the mean of the step's two ends.
        late = (density[:, members] + state.density_vpkm) * np.maximum(1 - speed / free, 0)
        queued = (waiting[:, members] + state.waiting).sum(axis=0)
        delayed.append((np.einsum("cm,c->m", late, grid.storage_km) + queued) / 2)
        density, waiting = state.density_vpkm.copy(), state.waiting.copy()
    mean, low, high, flow = np.array(by_cell).swapaxes(0, 1)
    route_kmh, length_m = np.array(along_route), grid.length_m[route.cells]
    return Outcome(
        traffic=consistent(engine.diagram, mean, (low, high), flow),
        delay_veh_h=np.array(delayed) * FORECAST_STEP_S / 3600,
        travel_time_s=travel_times_s(length_m, route_kmh),
        queue_km=np.einsum("scm,c->sm", route_kmh < QUEUED * free[route.cells], length_m / 1000),
    )
