"""Why a quantity does not exist, or could not be found."""

import equinox as eqx
import jax.numpy as jnp


class Status(eqx.Enumeration):
    """The outcome of an analysis. `Status[status]` is its message.

    A message holds for every model with that status. `explain` fits it to the model at hand.

    Example:
        ```python
        status = jaxepi.endemic_state(model).status
        print(status == jaxepi.Status.found, jaxepi.Status[status])
        ```
    """

    found = ""
    time_dependent = (
        "The rates depend on time, so there is no equilibrium. If they repeat, give the model's "
        "period."
    )
    imported = (
        "Infection goes on with nobody infected, so there is no disease-free state and no R0."
    )
    no_infection = (
        "The model has no infection. List the infected compartments, and mark the flow of new "
        "infections or, beside a drift, give the method infections."
    )
    no_disease_free = (
        "No disease-free state was found: without infection the population does not settle. It "
        "may cycle, grow or run out. Simulate it with nobody infected to see which."
    )
    no_endemic = "No endemic state was found."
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
        "No noise acts on small deviations from this state, so no scale of it changes anything. "
        "If the model has no noise, give a sigma above zero."
    )
    noise_persists = (
        "The noise does not vanish in proportion to the distance from this state, so paths "
        "fluctuate at every scale and there is no such threshold. If the state is stable without "
        "noise, ask for its stationary fluctuations or use the escape criterion."
    )
    wanders = (
        "The answer depends on something that wanders without settling, such as a random walk, so "
        "no one long-run value stands for it. Hold that constant, or let something pull it back."
    )
    unstable_without_noise = (
        "The state is not asymptotically stable even without noise, so there is no noise at "
        "which its moments stop decaying."
    )
    always_stable = "There is no threshold: the state is stable at every scale searched."
    never_stable = "There is no threshold: the state is unstable at every scale searched."
    escapes_without_noise = (
        "Paths start outside the radius or leave it without any noise. Widen the radius or, if "
        "the equilibrium is stable, start nearer to it."
    )
    not_converged = (
        "The search did not converge. If it is simulated, loosen the tolerance or allow it more "
        "rounds. If it ran in float32, try float64."
    )
    not_random = (
        "Nothing in the model is random, or all its noise is zero, so every path is the same. Add "
        "noise, or simulate that one path."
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
        "their average can mislead. Use the stationary law or, if the question is whether an "
        "infection can invade, the extinction criterion's exponent."
    )
    heavy_tails = (
        "The growth rate rises faster than the square of a driver's noise, as under a log-normal "
        "one, so every moment grows without bound at any noise. Use the almost-sure criterion."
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
        "An event on a condition can fire along the disease-free path, which this analysis cannot "
        "follow. State it as a flow, with a smooth switch such as tanh."
    )
    undefined = "The criterion gives no value for this model."
    unresolved_cycle = (
        "The solution over one period did not reach its accuracy: the rates are too fast beside "
        "the period, or jump. If they jump, state pulses as events, and switches as a periodic "
        "step curve."
    )
    steep = (
        "A rate has an infinite slope at this state, as a power below one of an empty compartment "
        "has, so the model cannot be linearised there. Use the escape criterion, or a rate that "
        "is linear near zero."
    )
    grows = (
        "Without infection the population grows without bound, so there is no disease-free "
        "equilibrium. Balance what enters with what leaves, or state the model in shares."
    )
    emptied = (
        "Without infection the population dies out, so nobody is left to infect at the "
        "disease-free equilibrium. Balance what leaves with what enters."
    )
    path_dependent = (
        "The uninfected can rest in many states, and no conserved total says which one they reach. "
        "Simulate the model with nobody infected, and give its last state as the initial one."
    )
    undefined_rate = (
        "A rate has no value at the disease-free state, as when it divides by a group or a "
        "compartment that is empty there. Add a small number to that divisor."
    )
    not_branching = (
        "The first cases do not act alone at known, smooth rates: the model has an event, a "
        "switch, a driver, a delay, a curve or a covariate, or one case removes another. Simulate "
        "whole counts with a fade-out outcome instead."
    )
    fractions = (
        "The initial state has a fraction of a case, and an outbreak starts from individuals. "
        "State the model in counts."
    )
    undecided = (
        "The rates change too fast, or the first cases linger too long, for the branching process "
        "to be solved. Simulate whole counts with a fade-out outcome instead."
    )
    kinked = (
        "A rate has a kink where a compartment is empty, as the larger of two compartments has, so "
        "the model cannot be linearised there. Remove the kink, or smooth it."
    )
    changes_total = (
        "Nothing pulls back a total that the flows conserve here, and the noise changes it, so the "
        "moments do not decay at any noise. Use noise that keeps that total."
    )
    missing_moment = (
        "The jumps of a marked event have no moment of this order, or too heavy a tail for it to "
        "be computed. Give the mark a lighter tail, or use the almost-sure criterion."
    )
    rival_residents = (
        "The residents can settle in more than one way, and the first to come decides which. "
        "Leave out all but those that the invader is to meet."
    )
    unresolved = (
        "The iteration that serves a large model did not reach its accuracy. That happens where "
        "many groups are nearly alike and barely linked, or are linked one way only, as in a chain."
        " Merge groups, or simulate the extinction criterion's exponent."
    )
    too_large = (
        "The rates repeat, and the cycle of so large a model cannot be found, since that takes "
        "dense matrices. Hold the rates constant, or simulate the extinction criterion's exponent."
    )


def first_problem(*checks: tuple[object, Status]) -> Status:
    """The status of the first check whose condition is true, or `Status.found`."""
    status = Status.found
    for failed, reason in reversed(checks):
        status = Status.where(jnp.asarray(failed), reason, status)
    return status


def is_among(status: Status, *members: Status) -> bool:
    return any(bool(jnp.asarray(status == member)) for member in members)


def reason_for(status: Status) -> str | None:
    return None if is_among(status, Status.found) else Status[status]
