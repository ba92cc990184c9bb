"""The public `Field`, and the functions through which the rest of the package looks inside one."""

from __future__ import annotations

import json
import math
import os
import zlib
from collections.abc import Callable, Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxfield.errors import InputError
from jaxfield.model import rates
from jaxfield.model.additions import ARRAYS, OF_A_LATTICE, Additions
from jaxfield.model.coupling import (
    PAPER_SITES,
    BalancedRandom,
    Coupling,
    Diffusive,
    GivenMatrix,
    Lattice,
    Weights,
    coupling_from_plain,
    coupling_to_plain,
    make_lattice,
    name_suffix,
    sheet_shape,
    update_name,
    whole_matrix,
)
from jaxfield.model.delays import Connections
from jaxfield.model.hopf import HopfOscillator, HopfParts, read_connectome
from jaxfield.model.pair import EIPair, Oscillator, pair_with_changes
from jaxfield.readers.matrices import labelled_matrix, normalize_weights
from jaxfield.readers.networks import read_network
from jaxfield.readers.reading import ReadOptions
from jaxfield.validation import number, one_line, short_repr, suggestion

Kernel = Callable[[NDArray[np.float64]], ArrayLike]
_MOST_SITES_IN_A_MATRIX = 16_384
_KEYWORDS_OF_FROM_MATRIX = ("normalize", "strength", "lengths", "speed", "labels", "pair", "name")


@dataclass(frozen=True, repr=False)
class Field:
    """Oscillators, linearly coupled. Make one with `ring`, `torus`, `from_matrix`, `from_file` or `random`,
    whose sites are EI pairs, or with `hopf`.

    Everything here is computed in NumPy float64, whatever a run's precision: coupler F's growth rate
    is the difference of two numbers that agree to four digits.

    Example:
        field = jf.Field.ring("A")
        print(field.growth_rate, field.replace(d2=10).growth_rate)
    """

    _coupling: Coupling
    pair: Oscillator
    name: str
    _additions: Additions = Additions()  # noqa: RUF009 - it is frozen

    @classmethod
    def ring(
        cls,
        coupler: str | None = None,
        *,
        b1: float | None = None,
        d2: float | None = None,
        b2: float | None = None,
        d1: float | None = None,
        kernel: Kernel | None = None,
        strength: float | None = None,
        sites: int = PAPER_SITES,
        spacing: float | None = None,
        speed: float | None = None,
        pair: EIPair | None = None,
        name: str | None = None,
    ) -> "Field":
        r"""A ring whose coupling is a Mexican hat of the distance x, with a zero diagonal.

        $$C_{kj} = \text{strength} \cdot \left(b_1 e^{-(x/d_1)^2} - b_2 e^{-(x/d_2)^2}\right)$$

        Args:
            coupler: One of the paper's, "A" to "G". Or else give `b1` and `d2`.
            b1: The height of the excitation. The paper has 1.1 to 4.1.
            d2: The width of the inhibition, in sites. The paper has 3.6 to 19.1.
            b2: The height of the inhibition. By default 1.
            d1: The width of the excitation, in sites. By default 5.
            kernel: A function of a NumPy array of distances, in place of the hat.
            strength: In 1/s. By default 8, or 1 with a `kernel`.
            sites: From 3 to 1,048,576.
            spacing: The millimetres between neighbours.
            speed: The speed of conduction, in m/s. With `spacing`, it gives the connections delays.
            pair: By default the paper's.
            name: What results and figures call the field.

        Example:
            jf.Field.ring("A", spacing=0.5, speed=10)
        """
        lattice = make_lattice((sites,), coupler, {"b1": b1, "d2": d2, "b2": b2, "d1": d1}, kernel, strength)
        return cls._assemble(*lattice, pair, name, spacing=spacing, speed=speed)

    @classmethod
    def torus(
        cls,
        coupler: str | None = None,
        *,
        shape: int | tuple[int, int] = (64, 64),
        b1: float | None = None,
        d2: float | None = None,
        b2: float | None = None,
        d1: float | None = None,
        kernel: Kernel | None = None,
        strength: float | None = None,
        spacing: float | None = None,
        speed: float | None = None,
        pair: EIPair | None = None,
        name: str | None = None,
    ) -> "Field":
        """A sheet of (rows, columns) sites with joined edges, coupled like a `ring` by Euclidean distance.

        `strength` is 1 /s by default, since a site has many more neighbours here. With that, coupler B
        grows about as fast as on the paper's ring. Sites are numbered row by row.

        Example:
            jf.Field.torus("B", shape=(32, 48))
        """
        hat = {"b1": b1, "d2": d2, "b2": b2, "d1": d1}
        lattice = make_lattice(sheet_shape(shape), coupler, hat, kernel, strength)
        return cls._assemble(*lattice, pair, name, spacing=spacing, speed=speed)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        *,
        normalize: str | None = None,
        strength: float = 1.0,
        lengths: Any = None,
        speed: float | None = None,
        labels: Iterable[object] | None = None,
        pair: EIPair | None = None,
        name: str | None = None,
    ) -> "Field":
        """A network of up to 4,096 sites. Only synchrony means anything if the sites' order doesn't.

        Args:
            matrix: An array, a sparse matrix or a DataFrame. C[k, j] is the coupling from j to k, in 1/s.
                The diagonal is kept: C[k, k] lowers site k's damping by that much.
            normalize: Divide by the largest weight ("max"), by the sum of each row's sizes ("rows") or by
                the largest |eigenvalue| ("spectral"). Streamline counts need one of these.
            strength: A factor after that. With "spectral", the field grows above 8.33, and 20 to 200 suits.
            lengths: The connections' lengths, in millimetres, laid out like `matrix`.
            speed: The speed of conduction, in m/s. With `lengths`, it gives the connections delays.
            labels: A name for each site. By default a DataFrame's own.
            pair: By default the paper's.
            name: What results and figures call the field.

        Example:
            counts = np.random.default_rng(0).poisson(300, (20, 20))
            jf.Field.from_matrix(counts, normalize="spectral", strength=100)
        """
        values, own_labels = labelled_matrix("matrix", matrix)
        values = normalize_weights(values, normalize)
        strength = number("strength", strength, at_least=0)
        coupling = GivenMatrix(weights=Weights(strength * values), strength=strength)
        default_name = f"matrix {Weights(values).checksum[:6]}" + name_suffix(
            {"strength": strength}, {"strength": 1}
        )
        if lengths is not None and own_labels:
            lengths = labelled_matrix("lengths", lengths, own_labels)[0]
        labels = own_labels if labels is None else labels
        return cls._assemble(coupling, default_name, pair, name, lengths=lengths, speed=speed, labels=labels)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        part: str | None = None,
        *,
        layout: str | None = None,
        symmetric: bool | None = None,
        subject: int | None = None,
        **network: Any,
    ) -> "Field":
        """The network in a file, with any labels and lengths that it holds. What is ambiguous is refused.

        Args:
            path: Any file that `read_matrix` takes, which explains the next four arguments.
            part: The variable, sheet, column or relation to read, which `read_matrix` calls `name`.
            layout: "matrix", "transposed", "labelled" or "edges".
            symmetric: Whether a connection that is given one way also runs the other.
            subject: Which matrix of a stack, counting from 0.
            **network: The keywords of `from_matrix`. The field is named after the file.

        Example:
            np.savetxt("counts.csv", [[0, 90, 40], [90, 0, 5], [40, 5, 0]], delimiter=",")
            jf.Field.from_file("counts.csv", normalize="spectral", strength=100)
        """
        for keyword in network:
            if keyword not in _KEYWORDS_OF_FROM_MATRIX:
                remedy = suggestion(keyword, _KEYWORDS_OF_FROM_MATRIX)
                raise InputError(f"Unknown argument {keyword!r}. {remedy}")
        options = ReadOptions.from_arguments(
            part, layout, symmetric, subject, part_keyword="part", is_strict=True
        )
        found = read_network(path, options)
        own = {"labels": found.labels, "lengths": found.lengths, "name": found.name}
        return cls.from_matrix(found.matrix, **own | network)

    @classmethod
    def random(
        cls,
        sites: int = PAPER_SITES,
        *,
        strength: float = 20.0,
        excitatory_fraction: float = 0.8,
        seed: int = 0,
        pair: EIPair | None = None,
        name: str | None = None,
    ) -> "Field":
        """A random network in which each site's excitation and inhibition cancel exactly.

        The first `excitatory_fraction` of the sites only excite, and the rest only inhibit. Weights are
        exponentially distributed, and the eigenvalues fill a disc of radius about `strength`, in 1/s.
        ‖C‖, which limits the step, is √N times that.

        Example:
            jf.Field.random(100, seed=1)
        """
        network = BalancedRandom(
            sites=sites, strength=strength, excitatory_fraction=excitatory_fraction, seed=seed
        )
        usual = {"sites": PAPER_SITES, "strength": 20, "excitatory_fraction": 0.8}
        return cls._assemble(network, "random" + name_suffix(vars(network), usual), pair, name)

    @classmethod
    def hopf(
        cls,
        weights: Any,
        *,
        bifurcation: ArrayLike = HopfOscillator.bifurcation,
        frequency: ArrayLike = HopfOscillator.frequency,
        sigma: float = HopfOscillator.sigma,
        strength: float = 1.0,
        normalize: str | None = None,
        lengths: Any = None,
        speed: float | None = None,
        labels: Iterable[object] | None = None,
        name: str | None = None,
        **reading: Any,
    ) -> "Field":
        r"""The Hopf whole-brain model on a connectome. Run it with the gate `cubic` and `delta=1`.

        $$dw_k = \Big[(a_k - i\omega_k - \delta |w_k|^2)\, w_k + K \sum_j W_{kj} \big(w_j(t - d_{kj}) -
        w_k(t)\big)\Big] dt + \sigma\,(dW_1 + i\,dW_2)$$

        Time is in seconds. The defaults suit fMRI, and the default step follows the values that you give.

        Args:
            weights: W, as `from_matrix` takes it, or a file. W[k, j] is from j to k. The diagonal is ignored.
            bifurcation: a, in 1/s and of either sign: one for all the sites, or one for each.
            frequency: ω / 2π, in Hz: one for all the sites, or one for each.
            sigma: σ, the noise on each of Re w and Im w, in 1/√s.
            strength: K, the global coupling, in 1/s.
            normalize: Divide the weights first, as in `from_matrix`. Streamline counts need this.
            lengths: The connections' lengths in millimetres, as a matrix or a file. By default those in
                the file of weights, if it has any.
            speed: The speed of conduction, in m/s. With `lengths`, it gives the connections delays.
            labels: A name for each site. By default the file's or the DataFrame's own.
            name: What results and figures call the field.
            **reading: `part`, `layout`, `symmetric` and `subject`, as in `from_file`.

        Example:
            counts = np.random.default_rng(0).poisson(300, (20, 20))
            brain = jf.Field.hopf(counts, normalize="rows", bifurcation=-5, frequency=40, sigma=0.1)
            run = jf.simulate(brain, jf.cubic, delta=1, strength=25, duration=2, signals="correlation")
        """
        found = read_connectome(weights, lengths, reading)
        coupling = Diffusive(weights=Weights(normalize_weights(found.matrix, normalize)))
        plain = cls(coupling, HopfOscillator(), f"hopf {found.name or coupling.weights.checksum[:6]}")
        sites = {"bifurcation": bifurcation, "frequency": frequency, "sigma": sigma}
        delays = {"lengths": found.lengths, "speed": speed}
        labels = found.labels if labels is None else labels
        return plain.replace(**sites, strength=strength, **delays, labels=labels, name=name, pair=None)

    @classmethod
    def _assemble(
        cls, coupling: Coupling, default_name: str, pair: EIPair | None, name: str | None, **added: Any
    ) -> "Field":
        """A field of these parts. Unless it is given a `name`, its unusual values follow `default_name`."""
        pair = EIPair() if pair is None else _check_pair(pair)
        additions = Additions().with_changes(added, coupling)
        default_name += name_suffix(
            asdict(pair) | additions.values_for_name, asdict(EIPair()) | Additions().values_for_name
        )
        return cls(coupling, pair, default_name if name is None else one_line("name", name), additions)

    def __post_init__(self) -> None:
        if self._additions.speed:
            rates.check_delays(self._coupling, self.pair, self._additions)

    def replace(self, *, pair: EIPair | None = None, name: str | None = None, **changes: Any) -> "Field":
        """A new field that differs in these parameters. Each that is one number can be an axis of a sweep.

        Args:
            pair: Another pair, to which the changes are then made.
            name: By default this field's name, followed by the changes.
            **changes: The arguments that made the field, such as `d2`, `strength`, `speed` or `labels`, and
                those of `EIPair`. Also `noise`, a factor on both σ; `noise_width`, the sites over which a
                ring's or a torus's noise is smoothed; and `detuning`, the Hz by which every site's
                frequency, or each one's, differs from the pair's. A `detuning` replaces the field's own.
                To change that instead, give `detuning_scale`, a factor on it, or `detuning_shift`, Hz
                that are added to it after any scaling. A `hopf` field has no pair and no `noise`. Its
                `bifurcation` and `frequency` replace those of every site, and `bifurcation_shift` is added
                to each site's bifurcation. Its detuning is each site's frequency less their mean.

        Example:
            jf.Field.ring("A").replace(d2=10, sigma_e=6, detuning=np.linspace(-2, 2, 100))
        """
        check_parameters(self, changes.keys() - set(ARRAYS))
        coupling: Coupling
        new_pair: Oscillator
        if hopf := hopf_parts(self):
            if pair is not None:
                raise InputError("A Hopf network has no pair. Give its bifurcation, frequency or sigma.")
            coupling, new_pair, additions = hopf.with_changes(changes)
        else:
            of_coupling = {key: changes[key] for key in self._coupling.parameters if key in changes}
            coupling = self._coupling.with_changes(of_coupling) if of_coupling else self._coupling
            new_pair = pair_with_changes(_check_pair(self.pair if pair is None else pair), changes)
            additions = self._additions.with_changes(changes, coupling)
        if name is None:
            before = _values_for_name(self._coupling, self.pair, self._additions)
            name = update_name(self.name, before, _values_for_name(coupling, new_pair, additions))
        return Field(coupling, new_pair, one_line("name", name), additions)

    def __repr__(self) -> str:
        return f"<Field {self.name!r}: {self.sites} sites, growth rate {self.growth_rate:.6g} /s>"

    @property
    def shape(self) -> tuple[int, ...]:
        """(rows, columns) for a torus, and otherwise (N,)."""
        return self._coupling.shape

    @property
    def sites(self) -> int:
        """N, the number of pairs."""
        return math.prod(self.shape)

    @property
    def kernel(self) -> NDArray[np.float64]:
        """The coupling from the site 0, 1, … steps further along each axis of a ring or torus, in 1/s."""
        if not isinstance(self._coupling, Lattice):
            raise InputError(f"Field {self.name!r} is a network, which has no kernel. Use its matrix.")
        return self._coupling.kernel()

    @property
    def matrix(self) -> NDArray[np.float64]:
        """C, where C[k, j] is the coupling from site j to site k, in 1/s.

        In a Hopf network it is K (W − diag(row sums)), plus each site's bifurcation less their mean.
        """
        if self.sites > _MOST_SITES_IN_A_MATRIX:
            raise InputError(
                f"The whole matrix is given for up to {_MOST_SITES_IN_A_MATRIX:,} sites, and this field has "
                f"{self.sites:,}. Use its kernel, which is the first row."
            )
        return whole_matrix(self._coupling)

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The sites' names, if they have any."""
        return self._additions.labels

    @cached_property
    def spectrum(self) -> NDArray[Any]:
        """The modes' growth rates without inhibition, in 1/s. Without delays or detuning, eig(C) − λ.

        On a ring, for the waves with 0, 1, …, N // 2 cycles. On a torus, likewise along both axes. For
        a network, or sites that differ, the complex values with the fastest first: all N, or with delays
        the fastest six. A mode's angular frequency is the pair's, less its imaginary part.
        """
        return rates.spectrum(self._coupling, self.pair, self._additions)

    @property
    def growth_rate(self) -> float:
        """λ*, the largest real part in `spectrum`, in 1/s. If it is positive, the free field grows."""
        return float(self.spectrum.real.max())

    @cached_property
    def _norm(self) -> float:
        return rates.norm(self._coupling, self.pair, self._additions)

    @cached_property
    def _fastest_growth(self) -> float:
        if has_waves(self) and not self._additions.speed:
            return self.growth_rate
        reach = connections_of(self).reach() if self._additions.speed else self._norm
        return reach - self.pair.damping

    def delta_for(self, bound: float) -> float:
        """The δ at which full inhibition leaves the growth rate `bound` (Λ*), in 1/s.

        It is λ* − Λ*, except with delays, where it is solved for and is usually larger.

        Example:
            jf.Field.ring("A").delta_for(-5)
        """
        bound = number("bound", bound)
        if bound > self.growth_rate:
            raise InputError(
                f"bound must be at most the growth rate of field {self.name!r}, {self.growth_rate:.6g}, got "
                f"{bound:g}, which would need a negative delta. Give a lower bound."
            )
        if self._additions.speed:
            return rates.delayed_delta(self._coupling, self.pair, self._additions, bound)
        return self.growth_rate - bound

    def to_json(self) -> str:
        """The whole field as text, as results record it. `Field.from_json` reads it back."""
        values = coupling_to_plain(self._coupling)
        plain = {"kind": self._coupling.kind, "name": self.name, **values, "pair": asdict(self.pair)}
        return json.dumps(plain | self._additions.to_plain(), ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Field":
        """The field that `to_json` wrote, such as a run's `attrs["field"]`.

        Example:
            jf.Field.from_json(jf.Field.ring("A").to_json())
        """
        try:
            plain = json.loads(text)
            kind, name = plain.pop("kind"), plain.pop("name")
            pair = (HopfOscillator if kind == Diffusive.kind else EIPair)(**plain.pop("pair"))
            added = Additions.pop_from_plain(plain)
            coupling = coupling_from_plain(kind, plain)
        except (ValueError, KeyError, TypeError, AttributeError, zlib.error) as error:
            raise InputError(
                f"{short_repr(text)} is not a field. Give the text from Field.to_json."
            ) from error
        return cls(coupling, pair, one_line("name", name), Additions().with_changes(added, coupling))


def _check_pair(pair: object) -> EIPair:
    if not isinstance(pair, EIPair):
        raise InputError(f"pair must be an EIPair, got {short_repr(pair)}. Make one with EIPair(...).")
    return pair


def _values_for_name(coupling: Coupling, pair: Oscillator, additions: Additions) -> dict[str, Any]:
    """Every value that a field's name may show. An array is shown by the start of its checksum."""
    values = coupling.parameters | asdict(pair) | additions.values_for_name
    if isinstance(coupling, Diffusive) and coupling.bifurcations:
        values["bifurcation"] = coupling.bifurcations.checksum[:6]
    return values


def hopf_parts(field: Field) -> HopfParts | None:
    """The parts of a Hopf network, or None for a field of EI pairs."""
    if isinstance(field._coupling, Diffusive) and isinstance(field.pair, HopfOscillator):
        return HopfParts(field._coupling, field.pair, field._additions)
    return None


def parameters_of(field: Field) -> list[str]:
    """The names of the numbers that `replace` can change in this field, each of which can be an axis."""
    coupling, relative = field._coupling, "bifurcation_shift" if hopf_parts(field) else "noise"
    return [*coupling.parameters, *asdict(field.pair), relative, *Additions.parameters_for(coupling)]


def check_parameters(field: Field, names: Iterable[str]) -> None:
    """Refuse a parameter that this field doesn't have."""
    known = parameters_of(field)
    for name in names:
        if name not in known:
            remedy = "That is for a ring or a torus." if name in OF_A_LATTICE else suggestion(name, known)
            raise InputError(f"Field {field.name!r} has no parameter {name!r}. {remedy}")


def is_lattice(field: Field) -> bool:
    """Whether the field is a ring or a torus."""
    return isinstance(field._coupling, Lattice)


def has_waves(field: Field) -> bool:
    """Whether the field's modes are waves: it is a lattice whose sites all have the same frequency."""
    return rates.has_waves(field._coupling, field._additions)


def additions_of(field: Field) -> Additions:
    """The field's optional parts: its detuning, shared noise, delays and labels."""
    return field._additions


def connections_of(field: Field) -> Connections:
    """The weights and delays of a field that has delays: kernels for a lattice, or else matrices."""
    return rates.connections(field._coupling, field.pair, field._additions, by_waves=is_lattice(field))


def coupling_norm(field: Field) -> float:
    """‖C‖, the largest singular value, in 1/s."""
    return field._norm


def fastest_growth(field: Field) -> float:
    """A bound on how fast any state can grow, in 1/s. An asymmetric network can outrun λ* for a while."""
    return field._fastest_growth


def as_field(field: object) -> Field:
    """`field` itself, or the paper's ring with that coupler."""
    if isinstance(field, str):
        return Field.ring(field)
    if not isinstance(field, Field):
        raise InputError(f"field must be a Field, got {short_repr(field)}. Make one with Field.ring('A').")
    return field
