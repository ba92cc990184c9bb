"""The user's functions that the table of features gives to jaxfield.

Each comes from a factory. With `changed=True` the factory returns a function of the same name and signature
that computes something else, and differs only where a careless comparison would not look.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxfield as jf


def pointwise_gate(changed=False):
    """A gate that treats each site by itself. The change is in a constant of its closure."""
    width = 3.0 if changed else 2.0

    def soft(amplitude, threshold):
        return jax.nn.sigmoid((amplitude - threshold) / width)

    return soft


def gate_of_other_sites(changed=False):
    """A gate that feels a neighbour and the whole field. The change is in which neighbour."""

    def systemic(amplitude, threshold, share):
        others = jnp.roll(amplitude, -1 if changed else 1) + amplitude.mean()
        return jax.nn.sigmoid(((1 - share) * amplitude + share * others / 2 - threshold) / 2)

    return systemic


def gate_of_time(changed=False):
    """A gate that waxes and wanes with the run's clock. The change leaves it the same at t = 0."""

    def waning(amplitude, threshold, time):
        return jf.saturation(amplitude, threshold) * (3 + jnp.sin((-40 if changed else 40) * time)) / 4

    return waning


def gate_with_floats(changed=False):
    """A gate that lags. The change swaps the amplitude and the memory, which are equal at the start."""

    def lagging(amplitude, felt, dt, threshold, lag):
        target, source = (felt, amplitude) if changed else (amplitude, felt)
        felt = target + (source - target) * jnp.exp(-dt / lag)
        return jf.saturation(felt, threshold), felt

    return jf.StatefulGate(init=lambda amplitude: amplitude, step=lagging)


def gate_with_integers(changed=False):
    """A gate that counts its calls in integers too large for float32. The change is in the increment."""

    def first_count(amplitude):
        return {"calls": jnp.arange(amplitude.size, dtype=jnp.int32) + 2**30}

    def counting(amplitude, memory, dt, threshold):
        strength = 0.5 + (memory["calls"] % 13).astype(amplitude.dtype) / 24
        return strength * jf.saturation(amplitude, threshold), {
            "calls": memory["calls"] + (13 if changed else 1)
        }

    return jf.StatefulGate(init=first_count, step=counting)


def gate_with_a_key(changed=False):
    """A gate that draws random numbers from a typed key. The change is in the first key alone."""

    def flickering(amplitude, key, dt, threshold):
        key, drawn = jax.random.split(key)
        return jax.random.uniform(drawn, (), amplitude.dtype, 0.5) * jf.saturation(amplitude, threshold), key

    return jf.StatefulGate(init=lambda amplitude: jax.random.key(8 if changed else 7), step=flickering)


class AdaptingSites(NamedTuple):
    """The state of `own_scheme`. The fatigue can't be worked out from the other two."""

    amplitude: jax.Array
    phase: jax.Array
    fatigue: jax.Array


def own_scheme(changed=False):
    """Oscillators that tire. The change is in the fatigue, and so reaches no amplitude in one step."""

    def rested(amplitude, phase):
        return AdaptingSites(amplitude, phase, jnp.zeros_like(amplitude))

    def adapting(state, normals, model, jitter):
        amplitude, phase, fatigue = state
        cos, sin = jnp.cos(phase), jnp.sin(phase)
        pull = cos * model.couple(sin) - sin * model.couple(cos)
        growth = 40 - model.pair.damping - fatigue - model.inhibition(amplitude)
        sigma = model.pair.sigma_e if hasattr(model.pair, "sigma_e") else model.pair.sigma
        noise = jitter * sigma / 12 * jnp.sqrt(model.dt)
        return AdaptingSites(
            amplitude * jnp.exp(growth * model.dt + noise * normals[0]),
            phase + pull * model.dt + noise * normals[1],
            fatigue + ((20 if changed else 10) * jnp.log1p(amplitude) - fatigue) * model.dt / 0.05,
        )

    return jf.CustomScheme(rested, adapting, dt=5e-4)


def smooth_stimulus(changed=False):
    """One rhythm for all the sites. The change leaves it the same at t = 0."""

    def drive(time, size, frequency):
        return size * jnp.sin((-2 if changed else 2) * jnp.pi * frequency * time)

    return drive


def pulsed_stimulus(sites, changed=False):
    """Pulses whose height differs from site to site. The change is in a constant array."""
    heights = jnp.linspace(0, 2 if changed else 1, sites)

    def pulses(time, size, frequency):
        return size * heights * ((frequency * time + 0.123) % 1 < 0.3)

    return pulses


def own_measure(changed=False, only_with_memory=False):
    """The tallest peak. With `only_with_memory`, the change shows only under a gate that has one."""

    def peak(state):
        if changed and not (only_with_memory and state.memory is None):
            return state.amplitude.min()
        return state.amplitude.max()

    return peak
