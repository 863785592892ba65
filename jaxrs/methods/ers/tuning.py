"""The tuning constants for each step of a round. All efforts share them, through `Config`.

The "cost" of a proposal is minus the log of its acceptance rate, in nats. Its "score" is an
estimate of the cost that varies less from batch to batch.
"""

import dataclasses


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stopping:
    """The settings that decide when fitting ends, and when the flow takes over.

    Attributes:
        stall: a round has stalled if it lowers the score by less than this fraction.
        max_stalls: fitting ends after at most this many consecutive stalled rounds.
        saving: the fraction of the rejected proposals that one more round is assumed to save.
        poor_rate: `(a, b)`. An acceptance rate is poor if it is below `max(a / dim**2, b)`.
        flow_evals: a poor rate leads to the flow only if the draws would need more evaluations than
            this.
        mixture_rounds: the number of rounds after which a mixture that is still poor is replaced.
        close_score: a flow with a lower score has too little to learn from particles to run them in
            every round.
        max_missed: the share of the dropped modes' mass that may lie above the bound with no
            warning.
        hopeless_rate: the lowest acceptance rate that the default budget allows for. The quick
            effort accepts rates down to half of it.
    """

    stall: float = 0.12
    max_stalls: int = 6
    saving: float = 0.25
    poor_rate: tuple[float, float] = 3.8, 0.1
    flow_evals: float = 1.5e5
    mixture_rounds: int = 8
    close_score: float = 1.0
    max_missed: float = 0.01
    hopeless_rate: float = 1 / 200


@dataclasses.dataclass(frozen=True, kw_only=True)
class Particles:
    """The settings of the subset simulation that estimates the mass above the bound.

    Attributes:
        count: the number of particles.
        unexplored: the simulation ends when the mass above the last level is expected to change
            fewer than this many draws.
        steps: `(a, b, c)`. A level has `min(a + b * excess, c)` Metropolis steps, where `excess` is
            the highest log ratio minus the median.
        first_stride: the initial Crank-Nicolson step size.
        acceptance: the Metropolis acceptance rate to which each particle's step size adapts.
        budget_share: the bound is raised over the mass found only if the draws would then need less
            than this share of `max_evals`.
        max_rise: the most that the log bound may rise for that purpose, in nats.
        log_weights: the range of a particle's log weight in a fit, where a typical point has 0.
    """

    count: int = 64
    unexplored: float = 0.1
    steps: tuple[float, float, float] = 1.5, 5, 16
    first_stride: float = 0.3
    acceptance: float = 0.35
    budget_share: float = 0.25
    max_rise: float = 2.5
    log_weights: tuple[float, float] = -3.0, 0.0


@dataclasses.dataclass(frozen=True, kw_only=True)
class GaussianFit:
    """The settings for the mixture of Gaussians and its bound.

    Attributes:
        refine_steps: the number of AdaBelief steps in each fit, unless the user has set it.
        em_steps: the number of EM steps before those, if the fit is poor or has new components.
        many_peaks: a round that adds this many components at peaks skips its fit, which would blur
            the peaks already found. This many peaks of little mass are treated as tails.
        light_peak: a peak of f/g with a smaller share of the mass may be a tail, and not a mode.
        tail_share: the minimum weight of the defensive component, per dimension.
        components_per_eval: the number of evaluations of one component that are taken to cost as
            much as one evaluation of the density.
        cost_per_component: the number of components doubles only if the score per component exceeds
            this, since every component slows every draw.
        points_per_entry: the minimum number of cached points per covariance entry after doubling.
            With fewer, the extra components would only fit noise.
        mismatch: two Kullback-Leibler divergences. Below the first, more components would not help.
            Below the second, EM would not.
        first_step: the initial step of the search for a peak of f/g, in widths of the component in
            which it starts.
        massless: a peak of f/g with a smaller share of the mass does not raise the bound, unless a
            proposal lands on it.
        surprise: a peak is new if its log ratio exceeds that of every cached point by this many
            nats.
    """

    refine_steps: int = 400
    em_steps: int = 15
    many_peaks: int = 12
    light_peak: float = 1e-3
    tail_share: float = 0.002
    components_per_eval: int = 20_000
    cost_per_component: float = 1 / 128
    points_per_entry: int = 16
    mismatch: tuple[float, float] = 0.01, 0.1
    first_step: float = 0.3
    massless: float = 1e-9
    surprise: float = 0.4


@dataclasses.dataclass(frozen=True, kw_only=True)
class StudentFit:
    """The settings for the mixture of Student t distributions.

    Attributes:
        light_mode: a mode with less than this fraction of the main mode's mass gets at most one
            component.
        split: the typical distance from a mode at which components that share it start, in the
            mode's standard deviations.
        defence: the initial and the minimum weight of the defensive component.
        even_share: the total weight that is shared equally among the other components, as a
            minimum.
        new_share: the weight of a component that is added at the point of highest ratio.
    """

    light_mode: float = 1e-3
    split: float = 2.0
    defence: tuple[float, float] = 0.25, 0.06
    even_share: float = 0.06
    new_share: float = 0.05


@dataclasses.dataclass(frozen=True, kw_only=True)
class FlowFit:
    """The settings for training the autoregressive flow.

    Attributes:
        steps: the minimum and maximum number of training steps in each fit.
        fitting_share: a fit may cost this fraction of the work of the planned draws. Evaluations
            matter more than time, so the stopping rule also counts only this fraction of a fit's
            cost.
        learning_rate: the initial and the minimum learning rate.
        decay: the factor on the learning rate for each round that was close to the target.
        near: a proposal is close to the target if its effective sample size exceeds this fraction
            of the batch.
        max_gradient: the norm to which the gradient is clipped.
        max_move: the largest change of a weight in one step, as a multiple of its learning rate.
            AdaBelief would otherwise take long steps when the gradient is steady.
        tilt: the loss concentrates on log ratios this many standard deviations above their mean.
        max_sharpness: the largest inverse temperature of the softmax that applies the tilt.
        few_points: the effective sample size of a minibatch at which the tilt is halved.
        max_lead: the loss clips log ratios at this many nats above their mean.
        control: the coefficient of the control variate. At 1, the flow could put mass between the
            training points at no cost.
    """

    steps: tuple[int, int] = 400, 1000
    fitting_share: float = 0.1
    learning_rate: tuple[float, float] = 0.016, 0.002
    decay: float = 0.87
    near: float = 0.1
    max_gradient: float = 3.0
    max_move: float = 1.0
    tilt: float = 1.5
    max_sharpness: float = 15.0
    few_points: float = 10.0
    max_lead: float = 5.0
    control: float = 0.9
