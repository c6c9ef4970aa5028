"""Fits of many toys, by the quick solvers and by Newton's method alone."""

from dataclasses import replace

import jax
import numpy as np

from jaxlimits.fitting.many import Plan, Requests, fit_many
from jaxlimits.fitting.profile import signal_profile
from jaxlimits.fitting.toy_starts import for_toys
from jaxlimits.model.binding import bind
from jaxlimits.numerics.batches import Batching


def fits_of_toys(model, data, count, mu=1.0):
    """The fits as toys get them, and those by Newton's method. Every other row holds the signal at `mu`.

    The toys have no signal.
    """
    problem = bind(model, data)[0]
    profile = signal_profile(problem)
    null = profile.null_fit
    terrain = for_toys(problem, profile.best, null).terrain
    truth = model.parameter_layout.unpack(null.x)
    draw = jax.jit(jax.vmap(lambda key: problem.likelihood.observe(model.sample(key, truth))))
    toys = draw(jax.random.split(jax.random.key(0), count))
    is_free = np.arange(count)[:, None] % 2 == 0
    box = jax.tree.map(lambda *ends: np.where(is_free, *ends), profile.box, problem.box.fix(problem.poi, mu))
    requests = Requests.of(toys, box, np.stack([null.x, problem.start]), np.full(count, 1), is_exact=False)
    plan = Plan(problem.poi, terrain, Batching(count, 1, 16), null.x)
    # An exact row is left to Newton's method, from the same start and from the lowest other valley.
    exact = requests._replace(is_exact=np.ones(count, bool))
    plain = plan._replace(terrain=replace(terrain, toy_starts=terrain.toy_starts[:1]))
    return fit_many(problem.likelihood, requests, plan), fit_many(problem.likelihood, exact, plain)
