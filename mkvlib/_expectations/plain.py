"""The plain method: pilots choose one h and one N, and replicas do the rest.

The pilots measure differences between h and 2h, and between N and N/2. Richardson's rule
turns these into the two biases, and predicts the h and N at which each is small enough.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._inputs.errors import ConvergenceError
from .estimate import Estimate
from .levels import Level, Sampler
from .orders import CLEAR, LIKELY, Mean, ObservedOrder, failures, tail

_REPLICAS = 32  # the fewest that give a standard error worth quoting
_MOST_PILOTS = 24
_REACH = 4  # a bias is extrapolated by this factor in h or N, and no further
_WIDEST_RUN = 2**15  # particles; past this, a longer run is cheaper than a wider one
_BIAS_SHARE = 1 / 4  # of the tolerance, for each bias
_WINDOW = 3, 8  # in relaxation times: when a pilot begins to average, and when it ends
# A pilot's steps in a tick and its size are multiples of these, so that both can be halved
# twice. A new pilot is this many times coarser than the run that it prepares.
_CUTS_UNIT, _SIZE_UNIT, _COARSER = 4, 8, 3
_FIRST_SIZE = 16  # at least, so that a quarter of it still has halves that interact
# Factors on a variance that is only estimated: by a pilot, and by the run.
_SPARE = 1.3, 1.2
_MOST_HALVINGS = 100  # in a plan, which is hopeless long before its numbers overflow


class _Plan(NamedTuple):
    run: Level
    replicas: int
    biases: tuple[Mean, Mean]
    cost: float


class Plain:
    """Pilots at a step and a size and at half of each, and the run that they call for."""

    def __init__(self, sampler: Sampler, smallest: int) -> None:
        first, last = (math.ceil(times * sampler.memory) for times in _WINDOW)
        self.sampler, self.ticks = sampler, range(first, last + 1)
        self._pilot(_CUTS_UNIT, max(4 * smallest, _FIRST_SIZE), (_REPLICAS, _REPLICAS))

    def _pilot(self, cuts: int, size: int, replicas: Sequence[int]) -> None:
        """Measure differences in h and in N, each on its number of `replicas`."""
        sampler, self.cuts, self.size = self.sampler, cuts, size
        self.pilots = in_h, in_n = (
            [Level(cuts // k, size, self.ticks, in_h=True) for k in (2, 1)],
            [Level(cuts // 2, size // k, self.ticks, in_n=True) for k in (4, 2, 1)],
        )
        self.average = Level(cuts // 4, size, self.ticks)
        sampler.fill(
            dict.fromkeys(in_h, replicas[0])
            | dict.fromkeys([*in_n, self.average], replicas[1])
        )
        self.orders = sampler.orders(in_h, in_n)

    @property
    def variance(self) -> float:
        """The variance of an average, times its particles and its ticks."""
        return self.sampler.variance(self.average) * self.size * len(self.ticks)

    def plan(self, tolerance: float, hopes: Sequence[bool] = (False, False)) -> _Plan:
        """Choose h and N so that each bias is at most a quarter of `tolerance`.

        A bias is taken at the worst that the pilots allow, or if `hopes` says so, the best.
        """
        sampler, burn = self.sampler, self.sampler.burn_in(tolerance)
        cuts, in_h = _refined(self.orders[0], self.cuts, tolerance, hopes[0])
        size, in_n = _refined(self.orders[1], self.size, tolerance, hopes[1])
        room = max(tolerance - in_h.bound - in_n.bound, tolerance / 2)
        readings = _SPARE[0] * self.variance * (CLEAR / room) ** 2 / size
        # Where they can, replicas average for twice their burn-in, so that little work is lost.
        replicas = max(_REPLICAS, int(min(readings / burn / 2, _WIDEST_RUN / size)))
        end = burn + math.ceil(max(sampler.memory, readings / replicas))
        run = Level(cuts, size, range(burn, end + 1))
        return _Plan(run, replicas, (in_h, in_n), replicas * sampler.cost(run))

    def cost(self, tolerance: float) -> float:
        """Return the work of a run, if both biases are as small as the pilots allow."""
        return self.plan(tolerance, (True, True)).cost

    def estimate(self, tolerance: float, most_work: float | None) -> Estimate | None:
        """Return the estimate, or None if its cost is likely to pass `most_work`.

        Without `most_work`, a cost beyond the budget is refused.
        """
        sampler, budget = self.sampler, self.sampler.budget
        for _ in range(_MOST_PILOTS):
            plan, hoped = self.plan(tolerance), self.cost(tolerance)
            cause = failures(self.orders, tolerance)
            if most_work is not None and hoped > most_work:
                return None
            if hoped > budget.left:
                budget.refuse(tolerance, self.cost, cause)
            if self._has_piloted_again(plan, tolerance):
                continue
            if plan.cost <= budget.left:
                return self._finish(plan, tolerance)
            if most_work is not None:
                return None
            budget.refuse(tolerance, lambda wider: self.plan(wider).cost, cause)
        raise ConvergenceError(
            f"The biases had not settled into an order by N={self.size} and "
            f"h={sampler.runner.found.step / self.cuts:.3g}. Try a larger tolerance."
        )

    def _has_piloted_again(self, plan: _Plan, tolerance: float) -> bool:
        """Run finer pilots if `plan` is too far from these, or larger ones if that pays."""
        sampler = self.sampler
        replicas = [sampler.count(levels[-1]) for levels in self.pilots]
        # A larger pilot is worth its cost if allowing for the worst bias costs more.
        doubts = [
            plan.cost - self.plan(tolerance, (axis == 0, axis == 1)).cost
            > 4 * replicas[axis] * sum(map(sampler.cost, levels))
            for axis, levels in enumerate(self.pilots)
        ]
        cuts, size = self.plan(tolerance, doubts).run[:2]
        is_far = cuts > _REACH * self.cuts or size > _REACH * self.size
        if is_far and (any(doubts) or plan.cost <= sampler.budget.left):
            cuts = max(self.cuts, _CUTS_UNIT * math.ceil(cuts / _COARSER / _CUTS_UNIT))
            size = max(self.size, _SIZE_UNIT * math.ceil(size / _COARSER / _SIZE_UNIT))
            self._pilot(cuts, size, (_REPLICAS, replicas[1]))
            return True
        if any(doubts):
            more = [3 * n if d else n for n, d in zip(replicas, doubts, strict=True)]
            self._pilot(self.cuts, self.size, more)
        return any(doubts)

    def _finish(self, plan: _Plan, tolerance: float) -> Estimate:
        sampler, replicas = self.sampler, plan.replicas
        pilots = [*self.pilots[0], *self.pilots[1]]
        room = tolerance - sum(bias.bound for bias in plan.biases)
        while True:
            sampler.fill({plan.run: replicas})
            mean = sampler.mean(plan.run)
            if mean.sampling_error <= room:
                return sampler.estimate(
                    "plain", mean, plan.biases, self.orders, [plan.run], pilots
                )
            growth = _SPARE[1] * (mean.sampling_error / room) ** 2
            replicas = math.ceil(replicas * min(2, growth))


def _refined(
    order: ObservedOrder, piloted: int, tolerance: float, is_hopeful: bool
) -> tuple[int, Mean]:
    """Return the steps in a tick, or the size, that makes a bias small, and that bias."""
    worst, (last, stderr) = order.worst, order.last
    if is_hopeful:
        worst = order.likely if order.has_failed else order.assumed
        last, stderr = max(abs(last) - stderr, 0), 0
    bound = tail(worst) * Mean(last, stderr).bound + order.slack
    excess = max(1, bound / (_BIAS_SHARE * tolerance))
    count = math.ceil(piloted * 2 ** min(math.log(excess, 1 / worst), _MOST_HALVINGS))
    halvings = math.log2(count / piloted)
    bias = -last * tail(order.likely) * order.likely**halvings
    return count, Mean(bias, (bound * worst**halvings - abs(bias)) / LIKELY)
