"""The flags that several commands share. None means that the flag was not given."""

from typing import Annotated, Any

from typer import Option


def _flag(metavar: str, text: str) -> Any:
    return Option(metavar=metavar, help=text, show_default=False)


Coupler = Annotated[str | None, _flag("A-G", "One of the paper's couplers. Or give --b1 and --d2.")]
B1 = Annotated[float | None, _flag("X", "Height of the kernel's excitation.")]
D2 = Annotated[float | None, _flag("X", "Width of the kernel's inhibition, in sites.")]
B2 = Annotated[float | None, _flag("X", "Height of the kernel's inhibition. [default: 1]")]
D1 = Annotated[float | None, _flag("X", "Width of the kernel's excitation, in sites. [default: 5]")]
Strength = Annotated[float | None, _flag("X", "The kernel's overall factor, in 1/s. [default: 8]")]
Sites = Annotated[int | None, _flag("N", "Sites on the ring. [default: 100]")]
Pair = Annotated[
    list[str] | None, _flag("NAME=X", "A parameter of the EI pair, such as sigma_e=6. Repeatable.")
]

Inhibition = Annotated[
    str | None,
    _flag("GATE", "none, static, binary, saturation, or your own as FILE.py:NAME. [default: none]"),
]
Delta = Annotated[str | None, _flag("X", "The inhibition's strength δ, in 1/s. Or give --bound.")]
Bound = Annotated[str | None, _flag("X", "Λ* = λ* − δ, the growth rate left under full inhibition, in 1/s.")]
Threshold = Annotated[str | None, _flag("X", "The gate's threshold z*.")]
Param = Annotated[list[str] | None, _flag("NAME=X", "Another parameter of your gate. Repeatable.")]
StartAmplitude = Annotated[str | None, _flag("X", "Amplitudes start between this and one more. [default: 0]")]

Members = Annotated[int | None, _flag("N", "Independent members, of each cell in a sweep. [default: 64]")]
Duration = Annotated[float | None, _flag("SECONDS", "The time to simulate. [default: 0.5]")]
Scheme = Annotated[
    str | None,
    _flag(
        "NAME", "cartesian (the equations), polar, or published (the paper's results). [default: cartesian]"
    ),
]
Seed = Annotated[int | None, _flag("N", "The seed of all the noise. [default: 0]")]
Dt = Annotated[float | None, _flag("SECONDS", "The longest step. [default: 2.5e-4 for cartesian, else 5e-5]")]
Dtype = Annotated[str | None, _flag("NAME", "float32 or float64. [default: float32]")]
Records = Annotated[int | None, _flag("N", "Times at which to measure, after the start. [default: 100]")]
Entropy = Annotated[
    list[str] | None, _flag("NAME=X", "An option of the entropy, such as circular=true. Repeatable.")
]
EntropyCutoff = Annotated[float | None, _flag("X", "Late entropy below this is a pattern. [default: 0.4]")]
Ceiling = Annotated[
    float | None, _flag("X", "A final median amplitude up to this is bounded. [default: 1e4]")
]
BatchSize = Annotated[int | None, _flag("N", "The most members on a device at once. [default: automatic]")]
Progress = Annotated[
    bool | None,
    Option("--progress/--no-progress", help="Show a bar. [default: in a terminal]", show_default=False),
]
