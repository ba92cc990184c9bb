"""One site of the field: a linear excitatory-inhibitory pair and its normal form."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxfield.errors import (
    AccuracyWarning,
    InputError,
    warn,
)
from jaxfield.model.hopf import HopfOscillator
from jaxfield.validation import number

_RECORDS_PER_CYCLE = 8


@dataclass(frozen=True, kw_only=True)
class EIPair:
    r"""A noisy, linear excitatory-inhibitory pair. The defaults are the paper's.

    $$\tau_E\,dE = (-E + S_{EE} E - S_{EI} I)\,dt + \sigma_E\,dW_E$$

    $$\tau_I\,dI = (-I - S_{II} I + S_{IE} E)\,dt + \sigma_I\,dW_I$$

    It is simulated in its normal form Y, with (E, I) = Q Y. The defaults give λ = 8.33 /s and 69.7 Hz.

    Args:
        tau_e: In seconds, as is `tau_i`.
        s_ee: The synapses have no units. The pair must oscillate, which needs a large `s_ie` · `s_ei`.
        sigma_e: The noise on E, as `sigma_i` is on I. Amplitudes scale with the two.

    Example:
        jf.Field.ring("A", pair=jf.EIPair(sigma_e=6)).pair.frequency
    """

    tau_e: float = 0.003
    tau_i: float = 0.006
    s_ee: float = 1.5
    s_ii: float = 0.1
    s_ie: float = 4.0
    s_ei: float = 1.0
    sigma_e: float = 12.0
    sigma_i: float = 12.0

    def __post_init__(self) -> None:
        for name in (parameter.name for parameter in fields(self)):
            above = 0 if name.startswith("tau") else -math.inf
            object.__setattr__(self, name, number(name, getattr(self, name), at_least=0, above=above))
        needed = self.tau_e * self.tau_i * self._half_gap**2
        if not self.s_ie * self.s_ei > needed:
            raise InputError(
                f"This pair does not oscillate: s_ie * s_ei must be above {needed:.6g}, got "
                f"{self.s_ie * self.s_ei:.6g}. Raise s_ie or s_ei, or lower s_ee. The time constants, "
                f"tau_e={self.tau_e:g} and tau_i={self.tau_i:g}, are in seconds."
            )

    @property
    def _half_gap(self) -> float:
        """Half the difference of the drift matrix's diagonal entries."""
        return ((self.s_ee - 1) / self.tau_e + (1 + self.s_ii) / self.tau_i) / 2

    @property
    def damping(self) -> float:
        """λ, in 1/s."""
        return ((1 - self.s_ee) / self.tau_e + (1 + self.s_ii) / self.tau_i) / 2

    @property
    def angular_frequency(self) -> float:
        """ω = sqrt(det A − λ²), in rad/s."""
        return math.sqrt(self.s_ie * self.s_ei / (self.tau_e * self.tau_i) - self._half_gap**2)

    @property
    def frequency(self) -> float:
        """ω / 2π, in Hz."""
        return self.angular_frequency / math.tau

    @property
    def basis(self) -> NDArray[np.float64]:
        """Q, which takes the normal form (u, v) to the voltages (E, I)."""
        return np.array([[-self.angular_frequency, self._half_gap], [0.0, self.s_ie / self.tau_i]])

    @property
    def noise_matrix(self) -> NDArray[np.floating]:
        """[[a, b], [0, c]], which takes (dW_E, dW_I) to the noise on (u, v)."""
        return np.linalg.solve(self.basis, np.diag([self.sigma_e / self.tau_e, self.sigma_i / self.tau_i]))

    def voltages(self, amplitude: Any, phase: Any) -> tuple[Any, Any]:
        """(E, I) from amplitudes and phases in radians.

        DataArrays keep their coordinates and are named "E" and "I". You are warned if their times are
        too far apart to follow the pair's rhythm.

        Example:
            excitatory, inhibitory = jf.EIPair().voltages(2.0, np.linspace(0, 6, 50))
        """
        u = np.multiply(amplitude, np.cos(phase))
        v = np.multiply(amplitude, np.sin(phase))
        (e_from_u, e_from_v), (_, i_from_v) = self.basis
        excitatory = e_from_u * u + e_from_v * v
        inhibitory = i_from_v * v
        if not hasattr(excitatory, "coords"):
            return excitatory, inhibitory
        if "time" in excitatory.dims and "time" in excitatory.coords:
            self._warn_of_aliasing(excitatory["time"].values)
        excitatory.attrs = {"long_name": "excitatory voltage E", "units": "1"}
        inhibitory.attrs = {"long_name": "inhibitory voltage I", "units": "1"}
        return excitatory.rename("E"), inhibitory.rename("I")

    def _warn_of_aliasing(self, time: NDArray[np.float64]) -> None:
        """Warn if records at these times, in seconds, are over half a cycle apart."""
        spacing = np.abs(np.diff(time)).max(initial=0)
        if 2 * spacing * self.frequency < 1:
            return
        alias = abs(self.frequency - round(self.frequency * spacing) / spacing)
        records = math.ceil(_RECORDS_PER_CYCLE * self.frequency * np.ptp(time))
        warn(
            f"Records {1e3 * spacing:.3g} ms apart can't follow a rhythm of {self.frequency:.3g} Hz, so "
            f"these voltages show its alias at {alias:.3g} Hz. Simulate with records={records} or more "
            "over this time, or with signals='voltages'.",
            AccuracyWarning,
        )


# What each site of a field is. Both kinds have `damping`, `frequency`, `basis` and `noise_matrix`.
Oscillator = EIPair | HopfOscillator


def input_gain(pair: Oscillator) -> float:
    """The rate at which a stimulus of 1 changes u, in 1/s. On a pair, a stimulus is added to τ_E dE/dt."""
    return -1 / (pair.angular_frequency * pair.tau_e) if isinstance(pair, EIPair) else 1.0


def pair_with_changes(pair: EIPair, changes: Mapping[str, Any]) -> EIPair:
    """A copy of the pair with those of `changes` that are its own, and then with both σ times `noise`."""
    values = {key: changes.get(key, value) for key, value in asdict(pair).items()}
    noise = number("noise", changes.get("noise", 1), at_least=0)
    return EIPair(**values | {key: noise * number(key, values[key]) for key in ("sigma_e", "sigma_i")})
