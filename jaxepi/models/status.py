"""Why a quantity does not exist, or could not be found."""

import equinox as eqx
import jax.numpy as jnp


class Status(eqx.Enumeration):
    """The outcome of an analysis. `Status[status]` is its message."""

    found = ""
    time_dependent = (
        "The rates depend on time, so there is no equilibrium. If they repeat, give the model's "
        "period: it then has a disease-free cycle and a periodic R0."
    )
    imported = (
        "Infection goes on with nobody infected, so there is no disease-free state and no R0."
    )
    no_infection = (
        "The model has no infection. List the infected compartments, and mark the flow of new "
        "infections."
    )
    no_disease_free = "No disease-free equilibrium was found: the uninfected do not settle."
    no_endemic = (
        "No endemic state was found. Ask about the disease-free state instead, or use the "
        "extinction criterion."
    )
    unstable_endemic = (
        "The endemic state is unstable without noise, so paths leave it or cycle around it."
    )
    no_r0 = (
        "The next-generation matrix does not exist: the infected never leave, or incidence is "
        "not differentiable with nobody infected."
    )
    delayed_incidence = (
        "A flow that is not marked as infection repeats past incidence, so the next-generation "
        "matrix does not give R0. State that period as compartments instead."
    )
    nobody = "Nobody is in the model, and nobody is born. Give an initial state."
    no_noise = (
        "All the noise is zero near this state, so no scale of it changes anything. Give a sigma "
        "above zero."
    )
    noise_persists = (
        "The noise does not vanish in proportion to the distance from this state, so paths "
        "fluctuate at every scale and there is no such threshold. The stationary covariance and "
        "the escape criterion apply instead."
    )
    wanders = (
        "The answer depends on something that wanders without settling, such as a random walk, so "
        "no one long-run value stands for it. Hold that constant, or let something pull it back."
    )
    unstable_without_noise = (
        "The state is not asymptotically stable even without noise, so there is no noise at "
        "which its moments stop decaying. In a closed population that is so whenever noise changes "
        "the total: add births and deaths, or put the noise on flows."
    )
    always_stable = "There is no threshold: the state is stable at every scale searched."
    never_stable = "There is no threshold: the state is unstable at every scale searched."
    escapes_without_noise = (
        "Paths start outside the radius or leave it without any noise. Widen the radius, or "
        "start nearer the equilibrium."
    )
    not_converged = (
        "The search did not converge. Loosen the tolerance, or allow it more rounds; in float32, "
        "try float64."
    )
    not_random = (
        "Nothing in the model is random, or all its noise is zero, so every path is the same. Add "
        "noise, or ask for its equilibria."
    )
    died_out = "The infection dies out on every path, so the only long-run state is without it."
    partly_died_out = (
        "The infection dies out on some paths and still lasts on others, so no one law stands for "
        "them. Simulate the chance and the time of fading out instead."
    )
    diverged = (
        "Paths diverge: the model grows or wanders without bound, or the step is too long. If it "
        "should stay bounded, try a shorter step."
    )
    unsettled = (
        "The paths do not settle: they still drift, or each stays in a region of its own, as under "
        "growth, a random walk, a slow transient or several stable states. If the model is only "
        "slow, start nearer its long-run state, or raise max_steps."
    )
    depends_on_step = (
        "The paths settle at this step, but die out or diverge at half of it and at twice it, so "
        "their law is an artefact. Use a much shorter step."
    )
    seasonal = "The rates repeat with a period, so there is a cycle rather than an equilibrium."
    not_periodic = (
        "Some rate, curve or event does not repeat with the model's period, or there is none, so "
        "there is no one long run to analyse. Give a period that all of them share, or remove "
        "what happens only once."
    )
    random_environment = (
        "Switching or random events change this, so no one value stands for it, and the value at "
        "their average can mislead. Use the extinction criterion's exponent, or the stationary law."
    )
    heavy_tails = (
        "The growth rate rises faster than the square of a driver's noise, as under a log-normal "
        "one, so every moment grows without bound at any noise. Use the almost-sure or the "
        "extinction criterion."
    )
    needs_signed = (
        "Noise drives a compartment that rests at zero, so it must go below zero. If it may, list "
        "it under signed, or state it as a driver. If not, let the noise vanish with it."
    )
    overdrawn = (
        "An event takes more than there is near this state. Limit its amount to its source, as in "
        "min(…, I)."
    )
    triggered = (
        "An event on a condition can fire along the disease-free path, and its time has no "
        "gradient there. State it as a flow, with a smooth switch such as tanh."
    )
    undefined = "The criterion gives no value for this model."
    unresolved_cycle = (
        "The solution over one period did not reach its accuracy: the rates are too fast beside "
        "the period, or jump. State pulses as events, and switches as a periodic step curve."
    )
    steep = (
        "A rate has an infinite slope at this state, as a power below one of an empty compartment "
        "has, so the model cannot be linearised there. Use the escape criterion, or a rate that "
        "is linear near zero."
    )


def first_problem(*checks: tuple[object, Status]) -> Status:
    """The status of the first check whose condition is true, or `Status.found`."""
    status = Status.found
    for failed, reason in reversed(checks):
        status = Status.where(jnp.asarray(failed), reason, status)
    return status
