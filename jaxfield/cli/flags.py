"""Every flag of the command line, each declared once, and the flags that each command takes.

To add a flag, add a `Flag` to one of the groups below. It then has its help, its key in a study file, and
its argument in the call to the public function.
"""

from dataclasses import dataclass, replace
from typing import Literal

from jaxfield.cli.values import (
    AXIS,
    AXIS_TABLE,
    CODE,
    CODE_TABLE,
    CORRELATIONS,
    FIELD_AXIS,
    FIELD_AXIS_OR_FILE,
    GATES,
    LITERAL_TABLE,
    NAME_OR_CODE,
    NAMES,
    NAMES_OR_NONE,
    NUMBER,
    NUMBER_OR_RANGE,
    PATH,
    POSITIONAL_PATH,
    RANGE_TABLE,
    START_ARRAYS,
    START_RUN,
    SWITCH,
    TEXT,
    TEXT_TABLE,
    WHOLE_FIELD_AXIS,
    WHOLE_NUMBER,
    Syntax,
    axis,
)

# Where a flag's value goes: to the public function, into the field that it is given, or to the command.
Target = Literal["call", "field", "command"]
# As a flag's argument, this makes each entry of its table a keyword of its own.
EACH_ENTRY = "**"


@dataclass(frozen=True)
class Flag:
    """A flag of the command line, which is also a key of a study file.

    Attributes:
        name: The flag without its dashes, as in "entropy_cutoff" for --entropy-cutoff.
        syntax: How its value is written and parsed, and whether that is a path.
        metavar: What stands for the value in the help. A switch has none.
        help: What the help says of it.
        argument: The public function's keyword that it becomes, if that isn't `name`.
        default: Its value when it isn't given, if that differs from the public function's.
        if_missing: The error when it isn't given, if it is required.
        opposite: For a switch, the flag that turns it off.
        is_positional: Whether it is given by its position, with no --name.
        takes_study: Whether a study file may stand in that position.
        heading: The section of the help that lists it. Its group sets this.
        target: Where its value goes. Its group sets this.
    """

    name: str
    syntax: Syntax
    metavar: str
    help: str
    argument: str | None = None
    default: object = None
    if_missing: str | None = None
    opposite: str | None = None
    is_positional: bool = False
    takes_study: bool = False
    heading: str | None = None
    target: Target = "call"

    @property
    def spellings(self) -> list[str]:
        """The flag as Typer declares it, such as ["--symmetric/--directed"]."""
        spelling = f"--{self.name.replace('_', '-')}"
        return [f"{spelling}/{self.opposite}" if self.opposite else spelling]


Flags = dict[str, Flag]


def _group(heading: str | None, *flags: Flag, target: Target = "call") -> Flags:
    """Return these flags by name, under one heading of the help and with one target."""
    return {flag.name: replace(flag, heading=heading, target=target) for flag in flags}


def _combine(*groups: Flags) -> Flags:
    """Return the flags of all the groups, in order. Of two with one name, the first is kept."""
    flags: Flags = {}
    for group in groups:
        for name, flag in group.items():
            flags.setdefault(name, flag)
    return flags


def _positional(
    name: str, metavar: str, text: str, *, takes_study: bool = True, if_missing: str | None = None
) -> Flags:
    """Return a group of one path, which is given by its position."""
    flag = Flag(name, POSITIONAL_PATH, metavar, text, if_missing=if_missing, takes_study=takes_study)
    return _group(None, replace(flag, is_positional=True), target="command")


# The field. `fields.py` builds it from these.

COUPLER = _group(
    "The field",
    Flag("coupler", TEXT, "A-G", "One of the paper's couplers. Other fields are further down."),
    target="field",
)
_ANY_FIELD = _group(
    "The field",
    Flag(
        "strength", FIELD_AXIS, "X", "The coupling's overall factor, in 1/s. [default: 8 on the paper's ring]"
    ),
    Flag("noise", FIELD_AXIS, "X", "A factor on both σ. [default: 1]"),
    Flag("pair", AXIS_TABLE, "NAME=X", "A parameter of the EI pair, such as sigma_e=6. Repeatable."),
    target="field",
)
_LATTICE = _group(
    "Rings and sheets",
    Flag("b1", FIELD_AXIS, "X", "Height of the kernel's excitation. With --d2, it needs no --coupler."),
    Flag("d2", FIELD_AXIS, "X", "Width of the kernel's inhibition, in sites."),
    Flag("b2", FIELD_AXIS, "X", "Height of the kernel's inhibition. [default: 1]"),
    Flag("d1", FIELD_AXIS, "X", "Width of the kernel's excitation, in sites. [default: 5]"),
    Flag("sites", WHOLE_FIELD_AXIS, "N", "Sites of the ring or random network. [default: 100]"),
    Flag("kernel", CODE, "FILE.py:NAME", "Your own function of the distance, in place of the hat."),
    Flag("torus", TEXT, "ROWSxCOLUMNS", "A sheet, such as 128x128, in place of the ring."),
    target="field",
)
_NETWORK = _group(
    "Networks",
    Flag("coupling", PATH, "FILE[:NAME]", "Your matrix, edge list, graph or TVB zip. Rows receive."),
    Flag("random", WHOLE_FIELD_AXIS, "SEED", "A random network with balanced excitation and inhibition."),
    target="field",
)
OF_A_FILE = _group(
    "Networks",
    Flag("normalize", TEXT, "RULE", "Divide the weights by their max, rows or spectral size."),
    Flag("lengths", PATH, "FILE[:NAME]", "The connections' lengths, in millimetres."),
    Flag("labels", PATH, "FILE", "The sites' names, one in each line."),
    Flag("layout", TEXT, "NAME", "matrix, transposed, labelled or edges, where the file doesn't show it."),
    Flag(
        "symmetric",
        SWITCH,
        "",
        "Whether a connection given one way also runs the other.",
        opposite="--directed",
    ),
    Flag("subject", WHOLE_NUMBER, "N", "Which matrix of a stack, counting from 0."),
    target="field",
)
_HOPF = _group(
    "The Hopf whole-brain model",
    Flag("hopf", SWITCH, "", "Put Hopf oscillators on --coupling. Add --inhibition cubic --delta 1."),
    target="field",
)
# Each flag of the next two groups is a keyword of `Field.replace`.
OF_HOPF = _group(
    "The Hopf whole-brain model",
    Flag("bifurcation", FIELD_AXIS_OR_FILE, "X|FILE", "a in 1/s, or a file of each site's. [default: -0.02]"),
    Flag("bifurcation_shift", FIELD_AXIS, "X", "A number to add to each site's a."),
    Flag("frequency", FIELD_AXIS_OR_FILE, "X|FILE", "In Hz, or a file of each site's. [default: 0.05]"),
    Flag("sigma", FIELD_AXIS, "X", "The noise σ, in 1/√s. [default: 0.02]"),
    target="field",
)
ADDITIONS = _group(
    "Delays and differing sites",
    Flag("speed", FIELD_AXIS, "X", "Of conduction, in m/s. It needs lengths or --spacing."),
    Flag("spacing", FIELD_AXIS, "X", "Millimetres between the neighbours of a ring or a sheet."),
    Flag("noise_width", FIELD_AXIS, "X", "Sites over which the noise is smoothed."),
    Flag(
        "detuning",
        FIELD_AXIS_OR_FILE,
        "X|FILE",
        "The detuning of every site in Hz, or a file with a line for each.",
    ),
    Flag("detuning_scale", FIELD_AXIS, "X", "A factor on --detuning."),
    Flag("detuning_shift", FIELD_AXIS, "X", "Hz to add to the field's own detuning."),
    target="field",
)
FIELD = _combine(_ANY_FIELD, _LATTICE, _NETWORK, OF_A_FILE, _HOPF, OF_HOPF, ADDITIONS)
FIELD_NUMBERS = {name: flag for name, flag in FIELD.items() if flag.syntax.parse is axis}

# What several commands share.

_STUDY = _positional("study", "STUDY.toml", "A file of these flags. Flags override it.")
_NO_RESULT = 'There is no result to start from. Give its path, or a study file with {} = "…".'
_SOURCE = _positional(
    "path",
    "PATH",
    "A saved result, a sweep's folder, or a study file that names one as path.",
    if_missing=_NO_RESULT.format("path"),
)
_MODEL = _group(
    "Inhibition and stimulus",
    Flag(
        "inhibition",
        GATES,
        "GATE",
        "none, static, binary, saturation, homeostatic, cubic, or yours as FILE.py:NAME. [default: none]",
    ),
    Flag("delta", AXIS, "X", "The inhibition's strength δ, in 1/s. Or give --bound."),
    Flag("bound", AXIS, "X", "Λ* = λ* − δ, the growth rate left under full inhibition, in 1/s."),
    Flag("threshold", AXIS, "X", "The gate's threshold z*."),
    Flag("stimulus", CODE, "FILE.py:NAME", "Your function of time, added to τ_E dE/dt."),
    Flag(
        "param",
        AXIS_TABLE,
        "NAME=X",
        "Another parameter of the gate, stimulus or scheme. Repeatable.",
        EACH_ENTRY,
    ),
)
_ENSEMBLE = _group(
    "The ensemble",
    Flag("members", WHOLE_NUMBER, "N", "Independent members, of each cell in a sweep. [default: 64]"),
    Flag("duration", NUMBER, "SECONDS", "The time to simulate. [default: 0.5]"),
    Flag("start_amplitude", AXIS, "X", "Amplitudes start between this and one more. [default: 0]"),
    Flag(
        "scheme",
        NAME_OR_CODE,
        "NAME",
        "cartesian (the equations), cartesian-explicit, polar, published (the paper's results), or yours "
        "as FILE.py:NAME. [default: cartesian]",
    ),
    Flag("seed", WHOLE_NUMBER, "N", "The seed of all the noise. [default: 0]"),
)
_GRID = _group(
    "The ensemble",
    Flag(
        "start",
        START_ARRAYS,
        "FILE",
        "Start from a saved run's last state, or an .npz of amplitude and phase.",
    ),
    Flag("scheduler", TEXT, "ADDRESS", "Compute on this Dask cluster.", "client"),
)
_INDEPENDENT = _group(
    "The ensemble", Flag("independent_cells", SWITCH, "", "Give each cell noise of its own.")
)
_EVENT = _group(
    "Outcomes",
    Flag(
        "event",
        TEXT_TABLE,
        "NAME=TEXT",
        "Adds p_NAME, as in 'three=final_wavenumber == 3'. Repeatable.",
        "events",
    ),
)
_MEASURE = _group(
    "Outcomes",
    Flag(
        "measure",
        CODE_TABLE,
        "NAME=FILE.py:NAME",
        "Your function of a member's state. Repeatable.",
        "measures",
    ),
)
# With an underscore, an argument gets past a gate that has a parameter of the same name.
_OUTCOMES = (
    _EVENT
    | _MEASURE
    | _group(
        "Outcomes",
        Flag(
            "signals",
            NAMES,
            "NAMES",
            "Any of power, correlation, amplitude_correlation, phase_locking, metastability and, in a run, "
            "voltages.",
        ),
        Flag(
            "measured_correlation",
            CORRELATIONS,
            "FILE[:NAME]",
            "A measured functional connectivity. Adds each member's fit to it.",
        ),
        Flag(
            "dwell",
            NUMBER,
            "SECONDS",
            "Adds formed_at and lost_at, for changes that last this long.",
            "dwell_",
        ),
    )
)
_CUTOFFS = _group(
    "Outcomes",
    Flag("entropy_cutoff", NUMBER, "X", "Late entropy below this is a pattern. [default: 0.4]"),
    Flag("ceiling", NUMBER, "X", "A final median amplitude up to this is bounded. [default: 1e4]"),
)
_ENTROPY = _group(
    "Outcomes",
    Flag(
        "entropy",
        LITERAL_TABLE,
        "NAME=X",
        "An option of the entropy, such as circular=true. Repeatable.",
        "entropy_options",
    ),
)
_STEP = _group(
    "Numerics",
    Flag(
        "dt", NUMBER, "SECONDS", "The longest step. [default: 1e-3 for cartesian; a Hopf network has its own]"
    ),
    Flag("dtype", TEXT, "NAME", "float32 or float64. [default: float32]"),
)
_PROGRESS = _group(
    "Numerics", Flag("progress", SWITCH, "", "Show a bar. [default: in a terminal]", opposite="--no-progress")
)
_NUMERICS = _combine(_CUTOFFS, _ENTROPY, _STEP, _PROGRESS)
_BATCHES = _group(
    "Numerics",
    Flag("records", WHOLE_NUMBER, "N", "Times to keep of a run, after the start. [default: 100]"),
    Flag("batch_size", WHOLE_NUMBER, "N", "The most members on a device at once. [default: automatic]"),
)
_RESULT_FILE = _group(
    "Saving",
    Flag("out", PATH, "FILE", "Save here, as netCDF or else .csv."),
    Flag("overwrite", SWITCH, "", "Replace other results in --out."),
    target="command",
)
_FOLDER = _group(
    "Saving",
    Flag("out", PATH, "FOLDER", "Save here as it goes. The same command resumes."),
    Flag("insist", SWITCH, "", "Go on in --out even if your functions can't be shown unchanged.", "insist_"),
)
_DRY_RUN = _group(
    "Saving",
    Flag("dry_run", SWITCH, "", "Only say what would be computed, and what that would take."),
    target="command",
)
_AT = _group(
    None, Flag("at", TEXT_TABLE, "NAME=X", "Choose this value of an axis. Repeatable."), target="command"
)

# The flags of each command, in the order of its help.

RUN = _combine(
    _STUDY,
    COUPLER,
    _MODEL,
    _ENSEMBLE,
    _RESULT_FILE,
    _DRY_RUN,
    _group(
        "The ensemble",
        Flag(
            "start",
            START_RUN,
            "FILE",
            "Go on from this saved run, or start from an .npz of amplitude and phase.",
        ),
        Flag(
            "trajectories", WHOLE_NUMBER, "N", "Members whose every site is recorded. [default: 1]", default=1
        ),
    ),
    FIELD,
    _OUTCOMES,
    _NUMERICS,
    _BATCHES,
)

_STOPPING = _group(
    "The ensemble", Flag("ci_width", NUMBER, "X", "Stop a cell at this interval width, or at --members.")
)
SWEEP = _combine(
    _STUDY,
    COUPLER,
    _MODEL,
    _ENSEMBLE,
    _STOPPING,
    _GRID,
    _INDEPENDENT,
    _FOLDER,
    _DRY_RUN,
    FIELD,
    _OUTCOMES,
    _NUMERICS,
    _BATCHES,
)

_SEARCH = _group(
    "The search",
    Flag(
        "search",
        RANGE_TABLE,
        "NAME=LOW:HIGH",
        "The parameter to search, and its range.",
        if_missing="There is nothing to search. Give a range, as in --search threshold=0.3:1.5.",
    ),
    Flag("variable", TEXT, "NAME", "The probability. [default: p_bounded_pattern]"),
    Flag("level", NUMBER, "X", "The value that it crosses. [default: 0.5]"),
    Flag("resolution", NUMBER, "X", "The widest spacing of the values tried. [default: 1/64 of the range]"),
    Flag("members", WHOLE_NUMBER, "N", "The most at one value. [default: 256]"),
)
BOUNDARY = _combine(
    _STUDY,
    _SEARCH,
    COUPLER,
    _MODEL,
    _ENSEMBLE,
    _GRID,
    _FOLDER,
    _DRY_RUN,
    FIELD,
    _OUTCOMES,
    _NUMERICS,
    _BATCHES,
)

_DIAGRAM = _group(
    "The diagram",
    Flag(
        "delta",
        NUMBER_OR_RANGE,
        "LOW:HIGH|X",
        "The range of δ in 1/s, or a fixed δ. [default: found for you]",
    ),
    Flag(
        "threshold", NUMBER_OR_RANGE, "LOW:HIGH|X", "The range of z*, or a fixed z*. [default: found for you]"
    ),
    Flag("bound", NUMBER_OR_RANGE, "LOW:HIGH|X", "The same for Λ* = λ* − δ, in place of δ."),
    Flag(
        "over",
        RANGE_TABLE,
        "NAME=LOW:HIGH",
        "Another parameter as an axis, such as d2=8:22. Repeatable.",
        "over_",
    ),
    Flag(
        "variable",
        TEXT,
        "NAME",
        "The probability to map. [default: p_bounded_pattern, or for a network p_synchrony]",
        "variable_",
    ),
    Flag("members", WHOLE_NUMBER, "N", "For each point in the transition. [default: 256]"),
)
DIAGRAM = _combine(
    _STUDY,
    _DIAGRAM,
    COUPLER,
    _MODEL,
    _ENSEMBLE,
    _GRID,
    _FOLDER,
    _DRY_RUN,
    FIELD,
    _OUTCOMES,
    _NUMERICS,
    _BATCHES,
)

_RARE_EVENT = _group(
    "The rare event",
    Flag("variable", TEXT, "NAME", "p_NAME of an event, or p_not_NAME. [default: p_pattern]"),
    Flag(
        "score", NAME_OR_CODE, "NAME|FILE.py:NAME", "What rises towards your own event, such as late_order."
    ),
    Flag("relative_error", NUMBER, "X", "Stop at this standard error over the estimate. [default: 0.2]"),
    Flag("populations", WHOLE_NUMBER, "N", "The most that a cell may take. [default: 256]"),
    Flag("members", WHOLE_NUMBER, "N", "In each population. [default: 256]"),
    Flag("trajectories", WHOLE_NUMBER, "N", "Keep so many that had the event. [default: 0]"),
)
RARE = _combine(
    _STUDY,
    _RARE_EVENT,
    COUPLER,
    _MODEL,
    _ENSEMBLE,
    _GRID,
    _INDEPENDENT,
    _FOLDER,
    _DRY_RUN,
    FIELD,
    _OUTCOMES,
    _NUMERICS,
)

_FIT = _group(
    "The fit",
    Flag(
        "fit",
        LITERAL_TABLE,
        "NAME=X",
        "A parameter to fit, and its start value. Repeatable.",
        if_missing="There is nothing to fit. Give a start value, as in --fit threshold=100.",
    ),
    Flag("target_amplitude", NUMBER, "X", "Aim at this median amplitude."),
    Flag("target_order", NUMBER, "X", "Aim at a spatial order of at least this."),
    Flag("least_inhibition", SWITCH, "", "Spend as little inhibition as the other aims allow."),
    Flag("loss", CODE, "FILE.py:NAME", "Your own loss(late, params)."),
    Flag("tolerance", NUMBER, "X", "The share by which a target may be missed. [default: 0.05]"),
    Flag("iterations", WHOLE_NUMBER, "N", "The most updates. [default: 60]"),
    Flag("check_members", WHOLE_NUMBER, "N", "Fresh members in the check. [default: 256]"),
    Flag("members", WHOLE_NUMBER, "N", "Members in each gradient. [default: 8]"),
    Flag("fresh_noise", SWITCH, "", "Draw new members at each iteration."),
    Flag(
        "positive",
        NAMES_OR_NONE,
        "NAMES",
        "Those that stay positive, or none. [default: those that start so]",
    ),
)
CALIBRATE = _combine(_STUDY, _FIT, COUPLER, _MODEL, _ENSEMBLE, _RESULT_FILE, _DRY_RUN, FIELD, _NUMERICS)

COMPARE = _combine(
    _positional(
        "a", "A", "A saved result, a folder, or a study file with a and b.", if_missing=_NO_RESULT.format("a")
    ),
    _positional("b", "B", "Another. [default: A]", takes_study=False),
    _group(
        None,
        Flag("a_at", TEXT_TABLE, "NAME=X", "Choose this value of an axis in A. Repeatable."),
        Flag("b_at", TEXT_TABLE, "NAME=X", "The same in B."),
        Flag(
            "variable", TEXT, "NAME", "Print this difference alone: any p_NAME, or a late_ or final_ value."
        ),
        target="command",
    ),
    _RESULT_FILE,
)

_MEMBER = _group(
    None,
    Flag(
        "member",
        WHOLE_NUMBER,
        "N",
        "Its number, counting from 0.",
        if_missing="There is no member to replay. Give its number, as in --member 0.",
    ),
    Flag("records", WHOLE_NUMBER, "N", "Times to keep, after the start. [default: as the result says]"),
    Flag("inhibition", GATES, "FILE.py:NAME", "Your gate, if the result used one."),
    Flag("stimulus", CODE, "FILE.py:NAME", "Your stimulus, likewise."),
    Flag("scheme", NAME_OR_CODE, "FILE.py:NAME", "Your scheme, likewise."),
)
REPLAY = _combine(_SOURCE, _AT, _MEMBER, _MEASURE, _RESULT_FILE, _DRY_RUN, _PROGRESS)

CLASSIFY = _combine(_SOURCE, _EVENT, _CUTOFFS, _RESULT_FILE)

SURVIVAL = _combine(
    _SOURCE,
    _group(None, Flag("variable", TEXT, "NAME", "formed_at, lost_at or escape_time. [default: formed_at]")),
    _AT,
    _RESULT_FILE,
)

PLOT = _combine(
    _positional(
        "path",
        "PATH",
        "A saved result, or a sweep's folder in any state.",
        takes_study=False,
        if_missing="There is no result to draw. Give its path.",
    ),
    _group(
        None,
        Flag("out", PATH, "FILE", "A .png, .pdf or .svg, or a run's film as .gif. [default: beside it]"),
        target="command",
    ),
    _group(
        None,
        Flag(
            "variable",
            TEXT,
            "NAME",
            "For a sweep, any p_NAME or late_ or final_ value. For a run, a signal or a measure.",
        ),
        Flag("member", WHOLE_NUMBER, "N", "For a run: whose trajectory to draw. [default: the first]"),
        Flag("contour", NUMBER, "LEVEL", "For a sweep over two axes: add this level's line, with its band."),
    ),
    _AT,
)

SPECTRUM = _combine(
    COUPLER,
    _group(None, Flag("out", PATH, "FILE", "Draw the coupling and spectrum here."), target="command"),
    FIELD,
)
