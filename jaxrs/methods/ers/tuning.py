"""The tuning of each step of a round. `Config` holds one of each, and all efforts share them.

A cost is minus the log of an acceptance rate, in nats. A score is a steadier estimate of the cost.
"""

import dataclasses

_settings = dataclasses.dataclass(frozen=True, kw_only=True)


@_settings
class Stopping:
    """When fitting ends, and when the flow takes over.

    Attributes:
        stall: a round stalls if it lowers the score by less than this share.
        max_stalls: fitting ends after this many such rounds in a row, if not before.
        saving: the share of the wasted evaluations that one more round tends to save.
        poor_rate: a rate is poor under the first number over the squared dimension, or the second.
        flow_evals: a run of fewer evaluations would not repay the flow.
        mixture_rounds: those in which the mixture must stop being poor.
        close_score: a flow with a lower one has little to learn from particles.
        max_missed: the share of the dropped modes' mass that may lie above the bound unreported.
        hopeless_rate: the default budget allows for this rate, and the quick effort for half of it.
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


@_settings
class Particles:
    """The subset simulation that measures the mass above the bound.

    Attributes:
        count: how many there are.
        unexplored: it ends when the mass above the last level would change so many draws.
        steps: on each level: the least, more for each nat that the highest leads by, and the most.
        first_stride: of the Crank-Nicolson step.
        acceptance: the rate to which each particle's stride adapts.
        budget_share: the most of `max_evals` that may go on covering what they find.
        max_rise: the most nats that the bound may rise for the same.
        log_weights: the range for a particle in a fit, where an average point has 0.
    """

    count: int = 64
    unexplored: float = 0.1
    steps: tuple[float, float, float] = 1.5, 5, 16
    first_stride: float = 0.3
    acceptance: float = 0.35
    budget_share: float = 0.25
    max_rise: float = 2.5
    log_weights: tuple[float, float] = -3.0, 0.0


@_settings
class GaussianFit:
    """The mixture of Gaussians.

    Attributes:
        refine_steps: of AdaBelief in each fit, unless the user has set them.
        em_steps: before those, if the fit is far off or has new components.
        many_peaks: while a round finds this many new peaks, a fit would blur those already found.
        light_peak: a peak of f/g with a smaller share of the mass is a tail, and not a mode.
        tail_share: the least weight of the defensive component, for each dimension.
        components_per_eval: evaluations of a component that count as one of the density.
        cost_per_component: it doubles only above this cost for each, since each slows every draw.
        points_per_entry: of a covariance. With fewer, more components would only fit noise.
        mismatch: KL divergences under which more components, and EM, would not help.
        first_step: of the search for a peak of f/g, in widths of the component that it starts in.
        massless: such a peak with a smaller share of the mass is left for a proposal to find.
        surprise: the nats by which such a peak must pass all cached points, to be a new one.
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


@_settings
class StudentFit:
    """The mixture of Student t distributions.

    Attributes:
        light_mode: one with a smaller share of the main mode's mass gets only one component.
        split: how far components that share a mode start from its peak, in its widths.
        defence: the first weight of the defensive component, and its least.
        even_share: the weight that is shared evenly among the others.
        new_share: the weight of a component that is put on the worst point.
    """

    light_mode: float = 1e-3
    split: float = 2.0
    defence: tuple[float, float] = 0.25, 0.06
    even_share: float = 0.06
    new_share: float = 0.05


@_settings
class FlowFit:
    """The autoregressive flow.

    Attributes:
        steps: in each fit, for a density that costs nothing and for the most expensive.
        fitting_share: a fit may cost this share of the draws. Evaluations matter more than time,
            so when a round is weighed, only this share of its fit counts.
        learning_rate: the first and the least.
        decay: of that rate, for each round that was near the target.
        near: a batch is near the target if its effective size is this share of it.
        max_gradient: a longer gradient is cut to this length.
        max_move: of a weight, in learning rates. AdaBelief takes long steps on a steady gradient.
        tilt: the loss looks this many standard deviations above the mean log ratio.
        max_sharpness: of the softmax that does so.
        few_points: with this effective number, a minibatch is tilted by half as much.
        max_lead: a log ratio that is further above the mean counts for no more.
        control: the weight of the control variate. At 1, a flow could hide mass between points.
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
